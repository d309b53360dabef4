"""The public names. Everything else in the package may change between releases."""

from ecsga_fastai.auto.debias import audit, debias
from ecsga_fastai.auto.predictions import audit_predictions
from ecsga_fastai.auto.repair import repair
from ecsga_fastai.auto.scoring import bias_scores
from ecsga_fastai.auto.tradeoff import tradeoff
from ecsga_fastai.callback.alignment import GradientAlignmentCallback
from ecsga_fastai.callback.flags import attach_pseudo_labels
from ecsga_fastai.callback.metrics import GroupMetric, pseudo_group_metrics
from ecsga_fastai.callback.peers import PeerPickingCallback
from ecsga_fastai.callback.precision import CPUBFloat16Callback
from ecsga_fastai.callback.statistics import HoldBatchNormCallback
from ecsga_fastai.callback.swap import SwapCallback, show_swaps
from ecsga_fastai.callback.views import view_scores
from ecsga_fastai.core.groups import average_precision, fairness, group_accuracy, group_table
from ecsga_fastai.core.scores import BiasScores
from ecsga_fastai.data.bar import bar_photos
from ecsga_fastai.data.celeba import biased_celeba
from ecsga_fastai.data.cifar import corrupted_cifar10
from ecsga_fastai.data.colored import colored_digits, colored_mnist
from ecsga_fastai.data.dfa import dfa_folders
from ecsga_fastai.data.multicolor import multicolor_mnist
from ecsga_fastai.data.waterbirds import biased_waterbirds
from ecsga_fastai.methods.biascon import BiasConCallback
from ecsga_fastai.methods.debian import DebiANCallback
from ecsga_fastai.methods.dfa import DFACallback, DFAModel
from ecsga_fastai.methods.dfr import refit_head
from ecsga_fastai.methods.eiil import eiil_scores
from ecsga_fastai.methods.erew import ERewCallback
from ecsga_fastai.methods.focal import FocalCallback
from ecsga_fastai.methods.george import george_clusters
from ecsga_fastai.methods.groupdro import GroupDROCallback
from ecsga_fastai.methods.jtt import JTTCallback, error_scores
from ecsga_fastai.methods.lff import LfFCallback
from ecsga_fastai.methods.oracle import true_flags
from ecsga_fastai.methods.pgi import PGICallback
from ecsga_fastai.methods.poe import PoECallback
from ecsga_fastai.methods.rebias import ReBiasCallback, local_net
from ecsga_fastai.methods.rew import RewCallback
from ecsga_fastai.methods.rnf import neutralise_head
from ecsga_fastai.methods.scorers import ablation_scores
from ecsga_fastai.methods.sd import SpectralDecouplingCallback
from ecsga_fastai.methods.vanilla import plain_copy
from ecsga_fastai.methods.xrm import xrm_scores
from ecsga_fastai.models import mlp, resnet18, resnet20
from ecsga_fastai.report.cams import plot_cams
from ecsga_fastai.report.figures import plot_contributions, plot_epochs, plot_groups, plot_peers, plot_precision_recall
from ecsga_fastai.report.interpret import BiasInterpretation
from ecsga_fastai.report.page import write_report
from ecsga_fastai.ship.calibrate import calibrate
from ecsga_fastai.ship.comparison import compare
from ecsga_fastai.ship.sheets import read_label_sheet, save_groups, write_label_sheet
from ecsga_fastai.tensors import fused_adam, tensor_dls

__all__ = [
    "BiasConCallback",
    "BiasInterpretation",
    "BiasScores",
    "CPUBFloat16Callback",
    "DFACallback",
    "DFAModel",
    "DebiANCallback",
    "ERewCallback",
    "FocalCallback",
    "GradientAlignmentCallback",
    "GroupDROCallback",
    "GroupMetric",
    "HoldBatchNormCallback",
    "JTTCallback",
    "LfFCallback",
    "PGICallback",
    "PeerPickingCallback",
    "PoECallback",
    "ReBiasCallback",
    "RewCallback",
    "SpectralDecouplingCallback",
    "SwapCallback",
    "ablation_scores",
    "attach_pseudo_labels",
    "audit",
    "audit_predictions",
    "average_precision",
    "bar_photos",
    "bias_scores",
    "biased_celeba",
    "biased_waterbirds",
    "calibrate",
    "colored_digits",
    "colored_mnist",
    "compare",
    "corrupted_cifar10",
    "debias",
    "dfa_folders",
    "eiil_scores",
    "error_scores",
    "fairness",
    "fused_adam",
    "george_clusters",
    "group_accuracy",
    "group_table",
    "local_net",
    "mlp",
    "multicolor_mnist",
    "neutralise_head",
    "plain_copy",
    "plot_cams",
    "plot_contributions",
    "plot_epochs",
    "plot_groups",
    "plot_peers",
    "plot_precision_recall",
    "pseudo_group_metrics",
    "read_label_sheet",
    "refit_head",
    "repair",
    "resnet18",
    "resnet20",
    "save_groups",
    "show_swaps",
    "tensor_dls",
    "tradeoff",
    "true_flags",
    "view_scores",
    "write_label_sheet",
    "write_report",
    "xrm_scores",
]
