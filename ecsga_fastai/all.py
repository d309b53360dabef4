"""The public names. Everything else in the package may change between releases."""

from ecsga_fastai.auto.debias import debias
from ecsga_fastai.auto.scoring import bias_scores
from ecsga_fastai.callback.alignment import GradientAlignmentCallback
from ecsga_fastai.callback.flags import attach_pseudo_labels
from ecsga_fastai.callback.metrics import GroupMetric, pseudo_group_metrics
from ecsga_fastai.callback.peers import PeerPickingCallback
from ecsga_fastai.callback.precision import CPUBFloat16Callback
from ecsga_fastai.core.groups import average_precision, fairness, group_accuracy, group_table
from ecsga_fastai.core.scores import BiasScores
from ecsga_fastai.data.colored import colored_digits, colored_mnist
from ecsga_fastai.models import mlp
from ecsga_fastai.report.cams import plot_cams
from ecsga_fastai.report.figures import plot_contributions, plot_epochs, plot_groups, plot_peers, plot_precision_recall
from ecsga_fastai.report.interpret import BiasInterpretation
from ecsga_fastai.report.page import write_report
from ecsga_fastai.tensors import fused_adam, tensor_dls

__all__ = [
    "BiasInterpretation",
    "BiasScores",
    "CPUBFloat16Callback",
    "GradientAlignmentCallback",
    "GroupMetric",
    "PeerPickingCallback",
    "attach_pseudo_labels",
    "average_precision",
    "bias_scores",
    "colored_digits",
    "colored_mnist",
    "debias",
    "fairness",
    "fused_adam",
    "group_accuracy",
    "group_table",
    "mlp",
    "plot_cams",
    "plot_contributions",
    "plot_epochs",
    "plot_groups",
    "plot_peers",
    "plot_precision_recall",
    "pseudo_group_metrics",
    "tensor_dls",
    "write_report",
]
