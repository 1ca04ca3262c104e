import logging

import epra
from epra import instances
from epra.matrix import Communicator
from epra.monitor import Monitor


def test_logger_is_silent_by_default(caplog, capsys):
    assert epra.solve(instances.planted(60).A).stats.rounds > 0
    assert caplog.records == [] and capsys.readouterr() == ("", "")


def test_logger_gets_info_line_per_iteration(caplog):
    caplog.set_level(logging.INFO, "epra")
    result = epra.solve(instances.planted(60).A)
    assert {(record.name, record.levelname) for record in caplog.records} == {("epra", "INFO")}
    assert len(caplog.messages) == result.stats.rounds
    for message, record in zip(caplog.messages, result.stats.history, strict=True):
        assert message.startswith(f"round {record.round} ")
        assert f"{record.undecided} undecided" in message and record.note in message


def test_nested_phases_are_named_in_log(caplog):
    caplog.set_level(logging.INFO, "epra")
    monitor = Monitor()
    with monitor.phase("solving"), monitor.phase("loops"):
        with monitor.phase("presolve"):
            monitor.end_iteration(1, 1.0)
        monitor.end_iteration(1, 1.0)
    labels = [message.partition(")")[0] for message in caplog.messages]
    assert labels == ["round 1 (loops: presolve", "round 2 (loops"]


def test_only_root_rank_logs_and_displays(caplog, capsys):
    class OtherRank(Communicator):
        is_root = False

    caplog.set_level(logging.INFO, "epra")
    monitor = Monitor(comm=OtherRank(), progress=True)
    with monitor.phase("solving"):
        monitor.end_iteration(1, 1.0)
    assert monitor.stats.rounds == 1 and caplog.records == [] and capsys.readouterr().err == ""


def test_merged_iterations_are_not_logged_twice(caplog):
    caplog.set_level(logging.INFO, "epra")
    records = []
    inner, outer = Monitor(), Monitor(callback=records.append)
    inner.end_iteration(1, 1.0)
    outer.merge_stats(inner.stats)
    assert len(caplog.records) == len(records) == outer.stats.rounds == 1
