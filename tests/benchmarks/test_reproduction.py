import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def run_reproduction(output, *arguments):
    command = [sys.executable, "-m", "benchmarks.reproduction", "--output", os.fspath(output)]
    run = subprocess.run([*command, *arguments], cwd=ROOT, check=True, capture_output=True)
    return run.stdout


def test_command_writes_all_outputs_and_resumes_from_truncated_cache(tmp_path):
    small_arguments = "--row-seconds", "0", "--most-columns", "100"
    assert b"1 of 1" in run_reproduction(tmp_path, *small_arguments)
    assert len(list(tmp_path.glob("table-*.md"))) == 13
    assert len(list(tmp_path.glob("*.png"))) == 2

    cache_path = tmp_path / "runs.jsonl"
    truncated = cache_path.read_bytes()[:-20]
    cache_path.write_bytes(truncated)
    run_reproduction(tmp_path, *small_arguments)
    assert cache_path.read_bytes().removeprefix(truncated).count(b"cost") == 1


def test_basic_procedures_run_with_both_stopping_tests(tmp_path):
    small_arguments = "--row-seconds", "0", "--most-columns", "200", "--most-steps", "100"
    printed = run_reproduction(tmp_path, *small_arguments, "--only", "readings", "5").decode(
        errors="replace"
    )
    assert printed.count("| smooth |") == 3
    assert printed.count("| von-neumann |") == 2
