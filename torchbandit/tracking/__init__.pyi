from .console import Console as Console
from .console import Logger as Logger
from .csv_files import CSV as CSV
from .plots import Plot as Plot
from .results import load_results as load_results
from .tensorboard import TensorBoard as TensorBoard
