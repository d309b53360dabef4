project:
  type: website
  output-dir: html
  resources: [LICENSE, CITATION.cff, "docs/results/*.jsonl"]

from: markdown+gfm_auto_identifiers

execute:
  enabled: false

format:
  html:
    theme: cosmo
    toc: true
    code-overflow: wrap
    html-math-method: mathml
    grid:
      body-width: 900px
    include-in-header:
      text: "<style>main table { display: block; overflow-x: auto; font-size: 0.85em } main table col { width: auto !important } pre { font-size: 0.78em !important }</style>"

website:
  title: ecsga_fastai
  search: true
  page-navigation: true
  sidebar:
    style: docked
    collapse-level: 2
    contents:
      - { text: Start, href: index.md }
      - section: Tutorials
        contents: nbs/tutorials/*.ipynb
      - section: Manual
        contents:
          - docs/debias.md
          - docs/trainers.md
          - docs/cli.md
          - docs/inputs.md
          - docs/method.md
          - docs/swaps.md
          - docs/shipping.md
          - docs/workflows.md
          - docs/scores.md
          - docs/labels.md
          - docs/compared.md
          - docs/bench.md
      - section: Figures
        contents: [docs/results.md, docs/results/tables.md, docs/speed.md]
      - section: Reference
        contents: [docs/reference.md, docs/signatures.md]
      - section: Inside
        contents:
          - CONTRIBUTING.md
          - { section: The audit, contents: nbs/auto/*.ipynb }
          - { section: Sources of cues, contents: nbs/auto/sources/*.ipynb }
          - { section: Remedies, contents: nbs/auto/remedies/*.ipynb }
          - { section: Choosing a model, contents: nbs/ship/*.ipynb }
          - { section: Cues, contents: nbs/cues/*.ipynb }
          - { section: Callbacks, contents: nbs/callback/*.ipynb }
          - { section: Views, contents: nbs/views/*.ipynb }
          - { section: Maths, contents: nbs/core/*.ipynb }
          - { section: Compared methods, contents: nbs/methods/*.ipynb }
