"""Pass the package metadata in settings.ini to setuptools."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import find_packages, setup

here = Path(__file__).parent
parser = ConfigParser()
parser.read(here / "settings.ini", encoding="utf-8")
settings = parser["DEFAULT"]
extras = {key.split("_")[0]: value.split() for key, value in settings.items() if key.endswith("_requirements")}

setup(
    version=settings["version"],
    description=settings["description"],
    long_description=(here / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    author=settings["author"],
    license=settings["license"],
    python_requires=f">={settings['min_python']}",
    install_requires=settings["requirements"].split(),
    extras_require=extras,
    packages=find_packages(include=["ecsga_fastai*"]),
    package_data={"ecsga_fastai": ["py.typed", "report/*.html"]},
    entry_points={
        "console_scripts": settings["console_scripts"].split(),
        "nbdev": ["ecsga_fastai=ecsga_fastai._modidx:d"],
    },
)
