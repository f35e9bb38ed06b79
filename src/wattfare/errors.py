"""The errors that wattfare raises on purpose."""

from pydantic import ValidationError

_MOST_PROBLEMS = 5


class InputError(ValueError):
    """A file, option or event cannot be used. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """The solver ended without an optimal plan."""


def explain(error: ValidationError) -> str:
    """Say in one line which fields are wrong and why, without echoing their values."""
    problems = []
    for problem in error.errors(include_url=False, include_input=False)[:_MOST_PROBLEMS]:
        field = ".".join(str(part)[:60] for part in problem["loc"])
        reason = problem["msg"].removeprefix("Value error, ")[:300]
        if problem["type"] == "extra_forbidden":
            reason = "there is no such setting; check the spelling"
        problems.append(f"{field}: {reason}" if field else reason)
    if error.error_count() > _MOST_PROBLEMS:
        problems.append(f"and {error.error_count() - _MOST_PROBLEMS} more")
    return "; ".join(problems)
