import pytest

from detmon.daemon import Daemon
from detmon.engine.types import Command
from detmon.serve.instructions import Instruction, carry_out
from detmon.store import StoreError
from tests.daemon.rig import Rig


def test_an_action_on_two_failures_that_breaks_off_half_way_is_not_stored_in_part(tmp_path):
    rig = Rig(tmp_path)
    rig.replay(7, 7.1)
    with Daemon(rig.config) as daemon:
        daemon.submit(Command("fail", "S01", 1, "cut loop"), Command("fail", "S01", 2, "cut loop"))
        rig.send(7.1, 7.2)
        daemon.catch_up()
        with daemon.store.writing() as connection:
            connection.exec_driver_sql(
                "CREATE TRIGGER breaks BEFORE INSERT ON commands WHEN (SELECT count(*) FROM commands) = 3 "
                "BEGIN SELECT RAISE(ABORT, 'broken off'); END"
            )
        with pytest.raises(StoreError, match="broken off"):
            carry_out(daemon, Instruction(action="assign", station="S01", crew="north"))
        assert [command.action for _, command in daemon.commands()] == ["fail", "fail"]
