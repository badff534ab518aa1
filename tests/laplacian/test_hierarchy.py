import pickle

import pytest
import torch
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import rand, randn, seeded
from tests.laplacian.graphs import GRAPHS, dense, grid, random_graph, side_by_side, wls
from torchrestore.laplacian import ABF, HSC, Graph, solve

pytestmark = pytest.mark.filterwarnings("error::torchrestore.ConvergenceWarning")
every_graph = pytest.mark.parametrize("make", GRAPHS.values(), ids=GRAPHS)


def close(actual, expected, tol=1e-7):
    assert (actual - expected).norm() <= tol * expected.norm()


@every_graph
def test_matches_the_dense_pseudo_inverse(make):
    graph = make()
    matrix, rhs = dense(graph), randn(len(graph.data_weight), 2)
    expected = torch.linalg.pinv(matrix, rtol=1e-12, hermitian=True) @ rhs
    close(solve(graph, rhs, tol=1e-10), expected)
    close(solve(matrix.to_sparse(), rhs[:, 0], tol=1e-10), expected[:, 0])


@pytest.mark.parametrize("zeros", [False, True])
def test_abf_matches_a_dense_solve(zeros):
    graph = grid(21, 18, 1, 0.1)
    if zeros:
        graph = graph._replace(weight=graph.weight * (rand(len(graph.weight), seed=5) > 0.3))
    rhs = randn(21 * 18)
    close(ABF(graph, (21, 18)).solve(rhs, tol=1e-10), torch.linalg.solve(dense(graph), rhs))


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("layout", ["to_sparse", "to_sparse_csr", "to_sparse_csc", "clone"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_layouts_and_a_singular_matrix_in_single_precision(layout, dtype):
    matrix, rhs = dense(grid(15, 14, 1)), randn(210)
    x = solve(getattr(matrix.to(dtype), layout)(), rhs.to(dtype))
    assert x.dtype == dtype
    close(x, torch.linalg.pinv(matrix, rtol=1e-12) @ rhs, 1e-4)


def shuffled(graph):
    order = torch.randperm(len(graph.data_weight), generator=seeded())
    return graph._replace(edges=order[graph.edges.long()])


@pytest.mark.parametrize(
    "make",
    [
        lambda: wls(128),
        lambda: grid(100, 100, 10),
        lambda: grid(100, 100, 10, 1e-3),
        lambda: shuffled(grid(100, 100, 10, 1e-3)),
        lambda: random_graph(6000, orders=10),
    ],
)
def test_few_iterations_on_wide_weights_in_any_order(make):
    graph = make()
    rhs = randn(len(graph.data_weight))
    rhs -= rhs.mean()
    x, iterations, residual = HSC(graph).report(rhs)
    assert 0 < iterations <= 20
    true = (graph.matrix() @ x - rhs).norm() / rhs.norm()
    assert true <= 1.1e-6
    assert abs(true - residual) < 2e-7


@pytest.mark.parametrize("method", [HSC, ABF])
def test_the_cycle_is_symmetric_and_conditions_poisson(method):
    matrix = dense(grid(25, 32))
    solver = method(matrix.to_sparse())
    assert solver.sizes[:2] == [800, 400]
    cycle = solver.precondition(torch.eye(800, dtype=torch.float64))
    assert_close(cycle, cycle.T)
    values = torch.linalg.eigvals(cycle @ matrix).real.sort().values[1:]
    assert 1 < values[-1] / values[0] < 1.5


def test_each_system_stops_on_its_own():
    solver, b = HSC(wls(40)), randn(1600)
    rhs = torch.stack([b, 1e-200 * b, 0 * b, b * torch.nan, b], 1)
    x, iterations, residual = solver.report(rhs, tol=torch.tensor([1e-9] * 4 + [1e-2]))
    assert iterations[0] == iterations[1] > iterations[4] > iterations[2] == 0
    assert residual[0] < 1e-9 < residual[4] < 1e-2
    assert not x[:, 2].any()
    assert x[:, 3].isnan().all()
    close(1e200 * x[:, 1], x[:, 0])


@pytest.mark.parametrize("options", [{"iterations": 1}, {"tol": 1e-30}])
def test_a_missed_tolerance_warns(options):
    with pytest.warns(tr.ConvergenceWarning, match="residual"):
        assert HSC(wls(30)).solve(randn(900), **options).isfinite().all()


@pytest.mark.parametrize("t", [0.0, 1e-3, 50.0, rand(576)], ids=["0", "small", "large", "vector"])
def test_shift(t):
    graph = wls(24)._replace(data_weight=torch.zeros(576, dtype=torch.float64))
    solver, rhs = pickle.loads(pickle.dumps(HSC(graph))), randn(576)
    before = solver.solve(rhs)
    shifted = solver.shifted(t).report(rhs, tol=1e-9)
    matrix = dense(graph._replace(data_weight=graph.data_weight + t))
    close(shifted.solution, torch.linalg.pinv(matrix, rtol=1e-12, hermitian=True) @ rhs)
    assert shifted.iterations <= HSC(matrix).report(rhs, tol=1e-9).iterations + 3
    assert torch.equal(solver.solve(rhs), before)


@every_graph
@pytest.mark.parametrize("weighted", [False, True])
def test_eigenpairs_match_dense(make, weighted):
    graph = make()
    matrix, size = dense(graph), len(graph.data_weight)
    k, mass = min(5, size), 0.5 + rand(size) if weighted else torch.ones(size).double()
    values, vectors = HSC(graph).eigenpairs(k, mass=mass if weighted else None)
    expected = torch.linalg.eigvalsh(matrix / (mass * mass[:, None]).sqrt())[:k]
    assert_close(values, expected, rtol=1e-4, atol=1e-10)
    assert_close(vectors.T @ (mass[:, None] * vectors), torch.eye(k).double(), atol=1e-6, rtol=0)
    residual = matrix @ vectors - mass[:, None] * vectors * values
    assert (residual.norm(dim=0) <= 2e-4 * values + 1e-9).all()


@pytest.mark.parametrize("k", [1, 3, 40, 400])
def test_eigenpairs_of_any_count_with_repeated_values(k):
    line = 2 - 2 * torch.cos(torch.arange(20).double() * torch.pi / 20)
    expected = (line + line[:, None]).flatten().sort().values[:k]
    assert_close(HSC(grid(20, 20)).eigenpairs(k).values, expected, rtol=1e-5, atol=1e-10)


def test_an_unfinished_eigensolve_warns():
    with pytest.warns(tr.ConvergenceWarning, match="eigensolver"):
        HSC(wls(30)).eigenpairs(3, tol=1e-9, iterations=1)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_gradcheck(as_matrix):
    graph = random_graph(200, orders=1)

    def function(rhs, weight, data, t):
        system = Graph(graph.edges, weight, data)
        solver = HSC(system.matrix() if as_matrix else system).shifted(t)
        return solver.solve(rhs, tol=1e-13), solver.eigenpairs(2, tol=1e-7).values

    inputs = [randn(200, 2), graph.weight, graph.data_weight + 0.1, torch.tensor(0.3).double()]
    assert torch.autograd.gradcheck(function, [a.requires_grad_() for a in inputs], fast_mode=True)


def test_gradcheck_when_singular():
    graph = side_by_side(grid(3, 4, 1), grid(2, 2, 1))

    def function(rhs, weight):
        return solve(graph._replace(weight=weight), rhs, tol=1e-13)

    assert torch.autograd.gradcheck(
        function, (randn(16).requires_grad_(), graph.weight.requires_grad_())
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[2, -1], [-0.5, 2]], "not symmetric"),
        ([[2, -1], [0, 2]], "not symmetric"),
        ([[2, 0], [-1, 2]], "not symmetric"),
        ([[2, 0, -1], [-1, 2, 0], [0, 0, 2]], "not symmetric"),
        ([[2, 1], [1, 2]], "positive off-diagonal"),
        ([[1, -2], [-2, 5]], "row 0 sums to -1"),
        ([[1, 0], [0, torch.nan]], "NaN"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
    ],
)
def test_a_matrix_that_is_no_laplacian_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        HSC(torch.tensor(rows, dtype=torch.float64).to_sparse())


def test_other_bad_arguments():
    graph = random_graph(10)
    solver = HSC(graph)
    for call, message in [
        (lambda: solver.solve(randn(9)), r"\(10,\)"),
        (lambda: solver.solve(randn(10), tol=0), "tol"),
        (lambda: solver.shifted(-1.0), "t must"),
        (lambda: solver.eigenpairs(11), "at most"),
        (lambda: solver.eigenpairs(2, mass=torch.zeros(10)), "mass"),
        (lambda: ABF(graph), "grid"),
        (lambda: HSC(graph, (3, 3)), "shape"),
        (lambda: HSC(graph._replace(edges=graph.edges + 5)), "vertex numbers"),
        (lambda: HSC(graph._replace(weight=-graph.weight)), "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="sparse torch.Tensor"):
        solve(dense(graph).numpy(), randn(10))
