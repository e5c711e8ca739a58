"""A rule file that loads also runs."""

import pytest

from detmon.common.errors import InputError
from tests.fuzz.run import rules

RULE = 'extends = "default"\n[rules.own]\nsays = "full"\nwhen = ["occupancy > 95"]\n'


@pytest.mark.parametrize(
    ("content", "key"),
    [
        ('extends = "nowhere"', "extends"),
        (f'extends = "{"x" * 300}"', "extends"),
        (f"{RULE}hold_minutes = inf", "hold_minutes"),
        (f"{RULE}[failures]\nreturns = {2**63}", "returns"),
    ],
    ids=len,
)
def test_a_value_that_the_engine_cannot_hold_is_refused_with_its_file_and_key(tmp_path, content, key):
    (tmp_path / "own.toml").write_text(content)
    with pytest.raises(InputError, match=rf"(?s)own\.toml.*{key}"):
        rules(tmp_path / "own.toml")
