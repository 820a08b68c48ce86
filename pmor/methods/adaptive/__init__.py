"""The adaptive method, for a fixed problem and over ranges of parameters alike. `loop` is the whole of it.

| Step | Module | It builds on |
| --- | --- | --- |
| Expand | `expand.expansion` | `surrogate`, `estimator`, `greedy`, `vectors`, `cost`, `slicing`, `richness` |
| Resolve | `resolve.reference` | `sweeper`, `analysis.scan` |
| Truncate | `truncate.selection` | `smallest`, `truncation`, `training`, `balancing` |
| | | `stabilization`, `structure`, `instability`, `verdict` |
| Validate | `validation` | `conclusion` |

Every step is given a `Task`, which holds the `Domain`, the error measure and the `Budget`.
Other methods use the engine through `ErrorEvaluator` alone. It adds the solves at their shifts by `shift_solves`.
"""

from pmor.methods.adaptive.budget import CHECKS
from pmor.methods.adaptive.evaluator import ErrorEvaluator
from pmor.methods.adaptive.loop import reduce_adaptively
from pmor.methods.adaptive.surrogate import Surrogate
from pmor.methods.adaptive.task import Task, measures_for, task_for

__all__ = ["CHECKS", "ErrorEvaluator", "Surrogate", "Task", "measures_for", "reduce_adaptively", "task_for"]
