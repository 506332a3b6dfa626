import numpy as np
import pytest
from fuzz import __main__ as command
from fuzz import balls, others, random_mode, report, rounds, singular, structured
from fuzz.tally import CHECKED, FALSE_ALARM, UNDECIDED, WRONG, Tally

import xinv
import xinv.sparse

SHAPES = [(1, "float64", 40), (4, "float32", 400), (7, "complex128", 300), (20, "complex64", 100)]
SHAPES += [(40, "float64", 40), (130, "float32", 20)]


@pytest.mark.parametrize(
    ("orders", "dtypes"), [([1, 2, 3], ["float32", "complex128"]), ([9, 17, 33], ["float64", "complex64"])]
)
def test_a_short_seeded_run(orders, dtypes):
    assert sum(random_mode.one_round(seed, 20_000, orders, dtypes)[0] for seed in range(100)) > 1000


def core_rounds(mode, shapes=SHAPES):
    tally = Tally()
    for seed, shape in enumerate(shapes):
        mode.one_round(seed, tally, core=True, shape=shape)
    return tally


@pytest.fixture(scope="module")
def tally():
    return core_rounds(structured)


@pytest.mark.parametrize("function", ["inv", "solve", "det", "slogdet"])
def test_no_wrong_answer(tally, function):
    assert tally.total(CHECKED, function) > 700
    assert tally.total(WRONG, function) + tally.total(UNDECIDED, function) == 0, report.members(tally)


@pytest.mark.parametrize("function", ["inv", "solve"])
def test_no_false_alarm(tally, function):
    assert tally.total(FALSE_ALARM, function) == 0, report.members(tally)


def test_no_singular_matrix_is_ok():
    tally = core_rounds(singular)
    assert tally.matrices.total() == 900 and not tally.failures, report.members(tally)


@np.errstate(all="ignore")
def checked_by(check, batch):
    tally = Tally()
    check(tally, batch, np.random.default_rng(0), singular=False)
    return tally


@pytest.mark.parametrize("check", others.CHECKS, ids=lambda check: check.__name__)
def test_the_other_functions(check):
    tally = checked_by(check, structured.draw(0, (5, "float64", 40)))
    assert tally.total(CHECKED) and not tally.failures, report.members(tally)


def spoil(monkeypatch, owner, name, change):
    """Apply ``change`` to the result, or to its first field."""
    function = getattr(owner, name)

    def spoiled(*arguments, **options):
        result = function(*arguments, **options)
        return type(result)(change(result[0]), *result[1:]) if isinstance(result, tuple) else change(result)

    monkeypatch.setattr(owner, name, spoiled)


@pytest.mark.parametrize("check", others.CHECKS, ids=lambda check: check.__name__)
def test_every_check_sees_a_small_error(check, monkeypatch):
    names = "inv_ex inverse_factors pinv ginv null_projector charpoly adjugate resolvent_coefficients eigenvectors"
    for name in f"{names} update replace_column replace_row".split():
        spoil(monkeypatch, xinv, name, lambda x: x + 1e-9)
    for name, factor in ("inv_ex", 1 + 1e-9), ("solve", 1 + 1e-9), ("inv_diagonal", 1 - 1e-9):
        spoil(monkeypatch, xinv.sparse.Plan, name, lambda x, factor=factor: x * factor)
    batch = rounds.draw(0, {"random": structured.FAMILIES["random"]}, (5, "float64", 12))
    tally = checked_by(check, batch.only(batch.form == "plain"))
    functions = {key.function for key in tally.counts} - {"eigenvectors, no eigenvalue"}
    assert functions and all(tally.total(WRONG, function) for function in functions)


def test_the_modes_see_a_library_that_breaks_its_promises(monkeypatch):
    shapes = [(4, "float64", 100)]
    for name in ("inv_ex", "solve", "det", "slogdet"):
        spoil(monkeypatch, xinv, name, lambda x: x * (1 + 1e-10))
    tally = core_rounds(structured, shapes)
    assert all(tally.total(WRONG, function) > 10 for function in ("inv", "solve", "det", "slogdet"))
    monkeypatch.setattr(xinv, "solve", lambda a, b, **_: b * np.nan)
    assert core_rounds(structured, shapes).total(FALSE_ALARM, "solve") > 90
    monkeypatch.setattr(xinv, "solve", lambda a, b, **_: b * 1e300)
    assert core_rounds(singular, shapes).total(WRONG, "solve") == 100


def test_the_command_names_a_round_that_repeats_the_failure(monkeypatch, capsys):
    arguments = ["singular", "--core", "--detail"]
    assert command.main([*arguments, "--matrices", "1"]) == 0
    monkeypatch.setattr(xinv, "solve", lambda a, b, **_: np.where(np.arange(len(a))[:, None, None] == 7, b, np.nan))
    assert command.main([*arguments, "--matrices", "1", "--seed", "3"]) == 1
    *_, seed, member = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("wrong")).split()
    assert member == "7" and command.main([*arguments, "--round", seed]) == 1
    assert capsys.readouterr().out.endswith(": 7\n")


@pytest.mark.parametrize("dtype", rounds.DTYPES)
def test_the_singular_families_are_exactly_singular(dtype):
    for n in (1, 2, 3, 6, 13):
        batch = singular.draw(n, (n, dtype, 80))
        assert all(map(balls.is_singular, batch.a))
    assert set(batch.family) == set(singular.FAMILIES) and not balls.is_singular(batch.a[0] + np.pi * np.eye(13))


def test_a_run_covers_every_band_and_has_few_long_shapes():
    shapes = [rounds.shape_of(seed) for seed in rounds.seeds_of(1)[:2500]]
    assert {(n, dtype) for n, dtype, _ in shapes[: rounds.CYCLE]} == {
        (high, dtype) for _, high in rounds.BANDS for dtype in rounds.DTYPES
    }
    assert len({(n, dtype) for n, dtype, count in shapes if count >= 4 and count * (n * n + 32) >= 2**18}) == 8


@pytest.mark.needs("a batch of 19 GiB")
def test_more_than_two_billion_entries():
    a = np.empty((240_000_000, 3, 3), "float32")
    a[:] = np.eye(3)
    a[-1] = np.diag([2, 4, 8])
    x, _, ok = xinv.inv_ex(a)
    assert ok.all() and (x[-1] == np.diag([0.5, 0.25, 0.125])).all() and (x[-2] == np.eye(3)).all()
