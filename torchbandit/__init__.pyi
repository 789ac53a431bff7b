from . import contextual as contextual
from . import design as design
from . import envs as envs
from . import models as models
from . import planners as planners
from . import policies as policies
from . import study as study
from . import tracking as tracking
from .design import exact_design as exact_design
from .design import optimal_design as optimal_design
from .relaxed import relaxed_regret as relaxed_regret
from .simulation import Result as Result
from .simulation import simulate as simulate
from .study import Study as Study

__version__: str
