import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch.overrides import TorchFunctionMode

from torch_offshell import InputError, gmres
from torch_offshell.numerics.solvers.extrapolation import Extrapolator, chain
from torch_offshell.numerics.solvers.implicit import Solver

SIZE = 40


def system(spread, seed=0):
    rng = np.random.default_rng(seed)
    matrix = np.eye(SIZE) + spread * rng.normal(size=(SIZE, SIZE)) / SIZE**0.5
    return torch.from_numpy(matrix), torch.from_numpy(rng.normal(size=SIZE))


def solve(systems, **options):
    matrices, b = (torch.stack(part) for part in zip(*systems, strict=True))
    return gmres(lambda x: (matrices * x[:, None]).sum(2), b, **options)


def mixed_batch():
    (easy, b), (hard, _) = system(0.1), system(0.9)
    singular = easy.clone()
    singular[0] = 0
    return {
        "zero": (easy, 0 * b),
        "tiny": (easy, 1e-20 * b),
        "easy": (easy, b),
        "hard": (hard, b),
        "singular": (singular, b),
        "consistent": (singular, singular @ b),
        "nan": (easy, b * torch.nan),
        "nan operator": (easy * torch.nan, b),
        "null operator": (0 * easy, b),
        "identity": (torch.eye(SIZE, dtype=torch.float64), b),
    }


@pytest.mark.parametrize("seed", range(3))
def test_solution_and_count_agree_with_scipy(seed):
    matrix, b = system(0.7, seed)
    steps = []
    wanted, _ = scipy.sparse.linalg.gmres(
        matrix.numpy(),
        b.numpy(),
        rtol=1e-9,
        restart=SIZE,
        callback=steps.append,
        callback_type="pr_norm",
    )
    result = solve([(matrix, b)], tolerance=1e-9, restart=SIZE)
    assert result.iterations.item() == len(steps)
    np.testing.assert_allclose(result.x[0], wanted, atol=1e-11)


@pytest.mark.parametrize("warm", [False, True])
def test_each_member_of_a_mixed_batch_gets_what_it_would_alone(warm):
    systems = mixed_batch()
    guess = torch.full((len(systems), SIZE), 0.1, dtype=torch.float64)
    together = solve(systems.values(), restart=12, x0=guess if warm else None)
    status = dict(zip(systems, together.status, strict=True))
    assert {name: s for name, s in status.items() if s != "converged"} == {
        "singular": "stagnated",
        "null operator": "stagnated",
        "nan": "not finite",
        "nan operator": "not finite",
    }
    assert together.x.isfinite().all()
    for i, one in enumerate(systems.values()):
        alone = solve([one], restart=12, x0=guess[:1] if warm else None)
        assert (alone.status[0], alone.iterations[0]) == (
            together.status[i],
            together.iterations[i],
        )
        torch.testing.assert_close(together.x[i], alone.x[0], rtol=1e-7, atol=0)


@pytest.mark.parametrize("scale", [1e-300, 1e-20, 1e250])
def test_the_size_of_the_right_hand_side_decides_nothing(scale):
    matrix, b = system(0.5)
    result = solve([(matrix, b), (matrix, scale * b)])
    assert result.iterations[0] == result.iterations[1]
    torch.testing.assert_close(result.x[1] / scale, result.x[0])


def test_the_residual_is_the_true_one_under_a_lopsided_preconditioner():
    matrix, b = system(0.3)
    scales = torch.logspace(-1.5, 1.5, SIZE, dtype=torch.float64)
    result = solve([(matrix, b)], preconditioner=lambda x: x * scales, restart=SIZE)
    true = (b - matrix @ result.x[0]).norm() / b.norm()
    assert true <= 1e-6
    assert result.residual.item() == pytest.approx(true.item(), abs=1e-14)


def test_an_exact_preconditioner_takes_one_iteration_and_an_exact_guess_none():
    matrix, b = system(0.9)
    result = solve([(matrix, b)], preconditioner=lambda x: x @ matrix.inverse().T)
    assert result.iterations.item() == 1
    assert solve([(matrix, b)], x0=result.x).iterations.item() == 0
    assert solve([(matrix, b)], x0=result.x * torch.nan).converged.item()


def test_failure_is_reported_and_not_hidden():
    assert solve([system(0.9)], max_iterations=3).status == ("out of iterations",)
    assert solve([system(0.1)], tolerance=1e-30).status == ("stagnated",)
    rotation = torch.eye(SIZE, dtype=torch.float64).roll(1, 0)
    assert solve([(rotation, rotation[0])], restart=5).status == ("stagnated",)


def test_fields_keep_their_shape_and_type():
    b = torch.ones(2, 3, 4, dtype=torch.float32)
    torch.testing.assert_close(gmres(lambda x: 2 * x, b).x, b / 2)
    assert gmres(lambda x: x, b[:0]).status == ()
    with pytest.raises(InputError, match="member"):
        gmres(lambda x: x, torch.ones(3))


@pytest.mark.parametrize(
    "given",
    [
        lambda A: {"x0": np.ones((1, SIZE))},
        lambda A: {"x0": torch.ones(1, SIZE, dtype=torch.float32)},
        lambda A: {"preconditioner": A.inverse()},
        lambda A: {"preconditioner": A.inverse()[None].numpy()},
        lambda A: {"preconditioner": lambda x: x.mul_(2)},
        lambda A: {"operator": A},
        lambda A: {"operator": lambda x: torch.fft.ifft(torch.fft.fft(x @ A.T))},
        lambda A: {"operator": lambda x: x.copy_(x @ A.T)},
        lambda A: {"operator": lambda x, out=A[:1] * 0: torch.mm(x, A.T, out=out)},
    ],
)
def test_arrays_matrices_and_functions_of_any_habit_give_the_true_solution(given):
    matrix, b = system(0.3)
    kept = b.clone()
    result = gmres(b=b[None], **{"operator": lambda x: x @ matrix.T} | given(matrix))
    true = (kept - matrix @ result.x[0]).norm() / kept.norm()
    assert (true <= 1e-6, torch.equal(b, kept)) == (True, True)
    assert result.residual.item() == pytest.approx(true.item(), abs=1e-14)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"operator": lambda x: 1j * x}, "complex"),
        ({"operator": lambda x: x[:, 1:]}, "shape of b"),
        ({"operator": lambda x: None}, "must be a tensor"),
        ({"preconditioner": torch.eye(2)}, r"matrix of the shape \(3, 3\)"),
        ({"x0": np.ones(3)}, "x0 must have the shape"),
    ],
)
def test_what_cannot_be_solved_is_named(options, words):
    with pytest.raises(InputError, match=words):
        gmres(b=torch.ones(2, 3), **{"operator": lambda x: x} | options)


def test_an_iteration_reads_from_the_device_once():
    class Reads(TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            waits = "tolist item cpu numpy nonzero __bool__ __int__ __float__ __array__".split()
            self.count += func.__name__ in waits
            return func(*args, **(kwargs or {}))

    counts = []
    for iterations in (5, 25):
        with Reads() as reads:
            solve([system(0.9)], max_iterations=iterations, tolerance=1e-14)
        counts.append(reads.count)
    assert counts[1] - counts[0] == 20


def test_extrapolation_is_exact_for_a_cubic_and_ignores_noise():
    rng, extrapolator = np.random.default_rng(0), Extrapolator()

    def vectors(t):
        return torch.from_numpy(np.stack([np.full(200, t**3 - 2.0 * t), rng.normal(size=200)]))

    for t in range(1, 9):
        extrapolator.record(vectors(t))
    cubic, noise = extrapolator.predict(torch.zeros(2, 200, dtype=torch.float64))
    assert (cubic == 9**3 - 18).all()
    assert (noise == 0).all()


def test_guesses_follow_a_change_of_step_for_that_member_alone():
    first, middle = chain(2)

    def vectors(t, step):
        """A cubic, and half a step later the same with an offset of second order."""
        curve = [np.array(t) ** 3, (np.add(t, np.divide(step, 2))) ** 3 + np.square(step) * t]
        return [torch.from_numpy(each[:, None] * np.ones(8)) for each in curve]

    for t in range(1, 9):
        for extrapolator, vector in zip((first, middle), vectors([t, t], [1.0, 1.0]), strict=True):
            extrapolator.record(vector.double())
    middle.respace(np.array([0.5, 1]), 0.5, first, 2)
    first.respace(np.array([0.5, 1]), 0, first, 0)
    zeros = torch.zeros(2, 8, dtype=torch.float64)
    for t in ([9.0, 9.0], [9.5, 10.0]):
        wanted = vectors(t, [0.5, 1.0])
        for extrapolator, vector in zip((first, middle), wanted, strict=True):
            torch.testing.assert_close(extrapolator.predict(zeros), vector, atol=0.2, rtol=0)
            assert torch.equal(extrapolator.predict(zeros)[1], vector[1])
            extrapolator.record(vector)


def test_a_long_vector_is_extrapolated_from_any_entry_and_no_further_than_needed():
    extrapolator, zeros = Extrapolator(), torch.zeros(2, 6400, dtype=torch.float64)
    for t in range(1, 12):
        vector = zeros.clone()
        vector[:, [7, 207]] = torch.tensor([1.0, -1.0], dtype=torch.float64) * t**2
        extrapolator.record(vector, negligible=[0, 5])
    assert extrapolator.predict(zeros)[:, 7].tolist() == [144, 2 * 121 - 100]


def test_an_inexact_newton_step_near_the_identity_takes_two_applications():
    matrices, b = (torch.stack(part) for part in zip(system(0.01), system(0.5), strict=True))

    def solve_for(members):
        calls = []

        def operator(x):
            calls.append(x)
            return (matrices[members] * x[:, None]).sum(2)

        return Solver(forcing=np.full(len(members), 1e-3))(operator, b[members]).x, len(calls)

    (both, _), (near, calls), (far, _) = map(solve_for, ([0, 1], [0], [1]))
    assert calls == 2 and torch.equal(both, torch.cat([near, far]))
    assert (((matrices * both[:, None]).sum(2) - b).norm(dim=1) < 1e-3 * b.norm(dim=1)).all()
