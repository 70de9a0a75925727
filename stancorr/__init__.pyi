# The public names, a line for each. `__init__.py` reads this file to load them on first use.

from . import priors as priors
from . import simulate as simulate
from .bridge.program import StanError as StanError
from .bridge.program import stan_path as stan_path
from .checks.agreement import agreement as agreement
from .checks.split_half import split_half as split_half
from .detection.analysis import detect as detect
from .inputs.reading import read as read
from .inputs.recording import Recording as Recording
from .models.channel_order import order_channels as order_channels
from .models.distributions import InverseGamma as InverseGamma
from .models.distributions import LogNormal as LogNormal
from .models.distributions import Matern as Matern
from .models.distributions import PoweredExponential as PoweredExponential
from .models.distributions import Process as Process
from .models.dynamic import DynamicModel as DynamicModel
from .models.static.model import StaticModel as StaticModel
from .models.static.sphere_model import SphereModel as SphereModel
from .models.study import StudyModel as StudyModel
from .results.comparison import compare as compare
from .results.diagnostics import ConvergenceWarning as ConvergenceWarning
from .results.dynamic_fit import DynamicFit as DynamicFit
from .results.fit import Fit as Fit
from .results.rhythms import plot_bands as plot_bands
from .results.rhythms import to_mne_connectivity as to_mne_connectivity
from .results.storage import load as load
from .results.study_fit import StudyFit as StudyFit
from .run.batch import sample_many as sample_many

__version__: str
