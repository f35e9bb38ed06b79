"""The errors that wattfare raises on purpose."""

from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from pydantic import BaseModel, ValidationError

_MAX_PROBLEMS = 5


class InputError(ValueError):
    """A file, option or event cannot be used. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """The solver ended without an optimal plan."""


def _setting_names(model: type[BaseModel]) -> set[str]:
    schema = model.model_json_schema()
    return {name for part in (schema, *schema["$defs"].values()) for name in part["properties"]}


def explain(error: ValidationError, model: type[BaseModel] | None = None) -> str:
    """Say in one line which fields are wrong and why, without repeating their values.

    With `model`, an unknown key is answered with the nearest setting that the model has.
    """
    problems = []
    for problem in error.errors(include_url=False, include_input=False)[:_MAX_PROBLEMS]:
        field = ".".join(str(part)[:60] for part in problem["loc"])
        reason = problem["msg"].removeprefix("Value error, ")[:300]
        if problem["type"] == "unexpected_keyword_argument":
            reason = "there is no such field"
        elif problem["type"] == "extra_forbidden":
            reason = "there is no such setting; check the spelling"
            key = str(problem["loc"][-1])[:60]
            for near in get_close_matches(key.lower(), _setting_names(model) if model else (), 1):
                hint = "it belongs in another section" if near == key else f"did you mean {near}?"
                reason = f"there is no such setting; {hint}"
        problems.append(f"{field}: {reason}" if field else reason)
    if error.error_count() > _MAX_PROBLEMS:
        problems.append(f"and {error.error_count() - _MAX_PROBLEMS} more")
    return "; ".join(problems)


@contextmanager
def explained(prefix: str = "", model: type[BaseModel] | None = None) -> Iterator[None]:
    """Turn pydantic's validation error into an `InputError` whose message begins with `prefix`."""
    try:
        yield
    except ValidationError as error:
        raise InputError(prefix + explain(error, model)) from None
