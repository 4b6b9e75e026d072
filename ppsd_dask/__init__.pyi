from . import analysis as analysis
from .api.arrays import denoise as denoise
from .api.arrays import restore_array as restore_array
from .api.evaluation import evaluate as evaluate
from .api.files import restore_files as restore_files
from .api.images import Restoration as Restoration
from .api.images import restore as restore
from .api.surveys import inspect as inspect
from .api.surveys import survey as survey
from .datasets.outcomes import Summary as Summary
from .errors import InputError as InputError
from .errors import OutputError as OutputError
from .errors import PpsdError as PpsdError
from .errors import SettingsError as SettingsError
from .solver.paper.parameters import PaperSettings as PaperSettings

__version__: str
