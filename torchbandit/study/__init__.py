"""Live studies: from a table of candidates to the next batch of trials.

Messages name an option in backticks, as in `batch_size`; the command line shows it as a flag. What a
step did is logged to "torchbandit.study" as info, and what it skipped or assumed as a warning.
Modules that need torch are imported by the steps that use them, so recording results never loads it.
"""

from torchbandit.study.one_shot import design
from torchbandit.study.output.status import Status
from torchbandit.study.study import Study

__all__ = ["Status", "Study", "design"]
