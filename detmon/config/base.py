"""What all sections of the configuration share."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A table of the TOML file. A mistyped key is an error, and each field's docstring is its reference."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)
