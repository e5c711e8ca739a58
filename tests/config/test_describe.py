import re

from detmon.config import Config, describe, schema
from detmon.config.load import load_config
from tests.support import ROOT


def test_the_reference_is_current():
    page = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    assert page == describe.reference() + "\n", "python -m detmon.config.describe > docs/configuration.md"


def test_every_setting_is_explained():
    fields = [(table, *item) for table, _, model in schema.tables(Config) for item in model.model_fields.items()]
    values = [(table, key, field) for table, key, field in fields if not schema.inner_tables(field.annotation)]
    assert [f"{table}.{key}" for table, key, field in values if not field.description] == []


def test_the_defaults_shown_in_a_written_configuration_are_the_real_ones(tmp_path):
    text = describe.example({"sources": {"type": "folder", "path": tmp_path / 'a "b"\\c'}})
    text = re.sub(r"(?ms)^#\[.*?(?=^\[|\Z)", "", text)  # optional tables
    (tmp_path / "written.toml").write_text(text)
    written = load_config(tmp_path / "written.toml")
    assert written.sources[0].path == tmp_path / 'a "b"\\c'
    uncommented, count = re.subn(r"""(?m)^#(?=\w+ = (?!""|0$|\{|\[\]))""", "", text)
    (tmp_path / "uncommented.toml").write_text(uncommented)
    assert count > 20
    assert load_config(tmp_path / "uncommented.toml") == written
