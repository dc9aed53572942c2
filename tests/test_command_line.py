"""`python -m minimaxix`."""

import subprocess
import sys

import pytest

from minimaxix.__main__ import main


def fields(output):
    return {line[:14].strip(): line[15:] for line in output.splitlines()}


@pytest.mark.slow
def test_without_arguments_it_solves_1000_starts(tmp_path):
    command = [sys.executable, "-m", "minimaxix"]
    printed = fields(subprocess.check_output(command, cwd=tmp_path, text=True))
    assert printed["converged"] == "1000 of 1000 starts"
    assert float(printed["best value"]) == pytest.approx(-44, abs=1e-6)
    assert printed["known optimum"] == "-44"


@pytest.mark.slow
def test_flags_choose_problem_size_method_and_starts(capsys):
    assert (
        main(["--problem", "jian_p7", "--size", "4", "--method", "sub-feasible", "--starts", "3"])
        == 0
    )
    printed = fields(capsys.readouterr().out)
    assert printed["converged"] == "3 of 3 starts"
    assert float(printed["best value"]) == pytest.approx(-2 * 3**0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--problem cb22", "Did you mean 'cb2'"),
        ("--problem cb2 --size 5", "fixed size"),
        ("--method qp-free", "QPFree"),
        ("--starts 0", "--starts must be at least 1"),
    ],
)
def test_a_bad_flag_is_explained(flags, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(flags.split())
    assert message in capsys.readouterr().err
