import pytest
import torch
from torch import func

from tests.cases import slow
from tests.support import DOUBLE, assert_close, definite, normal, seed, unitary
from torchgevd.linalg import generalized_eigh, low_rank_difference
from torchgevd.linalg.basics import hermitian, inverse
from torchgevd.linalg.gram import gram
from torchgevd.linalg.grouped import Groups
from torchgevd.linalg.spectrum import Spectrum, square_root

TIES = [[3, 3, 0.5, 0.2], [3, 2, 1, 1], [3, 3, 0.5, 0.5], [3, 3 + 1e-12, 0.5, 0.5 + 1e-9], [3, 3 + 1e-6, 1, 1]]


def with_spectrum(values, q=None):
    q = torch.eye(len(values), dtype=DOUBLE) if q is None else q
    return hermitian(q * torch.tensor(values, dtype=DOUBLE) @ q.mH), hermitian(q @ q.mH)


def gradients(loss, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    return torch.autograd.grad(loss(*inputs), inputs)


def test_the_known_gradient_at_a_tie():
    gradient, _ = gradients(lambda a, b: low_rank_difference(a, b, 2).sum().real, *with_spectrum(TIES[0]))
    assert_close(gradient[0], torch.tensor([1, 1, 0.8, 2 / 2.8], dtype=DOUBLE))


@pytest.mark.parametrize("values", TIES)
@pytest.mark.parametrize("draws", [12, slow(200)])
def test_ties_match_central_differences_in_every_draw(values, draws):
    for number in range(draws):
        generator = seed(number)
        q = unitary(4, generator) if number % 2 else torch.linalg.cholesky(definite(n=4, generator=generator))
        a, b = with_spectrum(values, q if number else None)
        weight, da, db = (hermitian(normal(4, 4, generator=generator)) for _ in range(3))

        def loss(a, b, weight=weight):
            return (weight * low_rank_difference(a, b, 2)).sum().real

        ga, gb = gradients(loss, a, b)
        numeric = (loss(a + 1e-6 * da, b + 1e-6 * db) - loss(a - 1e-6 * da, b - 1e-6 * db)) / 2e-6
        assert (ga.conj() * da + gb.conj() * db).sum().real == pytest.approx(numeric.item(), rel=1e-6, abs=1e-6)
        for single, exact in zip(gradients(loss, a.to(torch.complex64), b.to(torch.complex64)), (ga, gb), strict=True):
            assert_close(single, exact, 1e-2)


def test_a_near_tie_across_the_cut_has_its_large_derivative():
    gradient, _ = gradients(lambda a, b: low_rank_difference(a, b, 1).sum().real, *with_spectrum([3 + 1e-7, 3]))
    assert gradient[0, 1].real == pytest.approx(2e7, rel=1e-6)


@pytest.mark.parametrize("dtype", [DOUBLE, torch.complex64])
@pytest.mark.parametrize("values", [[3, 2, 2, 0.5], [3, 1, 1, 1], [1, 1, 1, 1]])
def test_the_gradient_is_modest_where_none_exists(values, dtype):
    for number in range(10):
        pair = (x.to(dtype) for x in with_spectrum(values, unitary(4, seed(number))))
        assert all(g.abs().max() < 20 for g in gradients(lambda a, b: low_rank_difference(a, b, 2).sum().real, *pair))


def test_complex64_does_not_trip_over_the_phase_of_eigenvectors():
    a, b = 1e4 * torch.tensor([[3, 1j], [-1j, 2]]), 1e4 * torch.tensor([[1, 0.3 + 0.2j], [0.3 - 0.2j, 1]])

    def loss(a, b):
        return low_rank_difference(a, b, 1).abs().square().sum()

    for single, exact in zip(gradients(loss, a, b), gradients(loss, a.to(DOUBLE), b.to(DOUBLE)), strict=True):
        assert_close(single, exact, 1e-4)


FUNCTIONS = {
    "difference": lambda a, b: low_rank_difference(a, b, 2),
    "values": lambda a, b: generalized_eigh(a, b)[0],
    "vectors": lambda a, b: generalized_eigh(a, b)[1],
}


@pytest.fixture(params=FUNCTIONS)
def function(request):
    return FUNCTIONS[request.param]


@pytest.fixture
def pair():
    return 3 * definite(3, n=4, generator=seed(1)), definite(3, n=4, generator=seed(2))


def energy(function):
    return lambda a, b: (function(a, b) + 1).abs().square().sum()


@pytest.mark.parametrize("fast", [True, slow(False)])
def test_reverse_and_forward_mode(function, pair, fast):
    assert torch.autograd.gradcheck(
        function, [x[0].requires_grad_() for x in pair], check_forward_ad=True, fast_mode=fast
    )


def test_func_transforms(function, pair):
    expected = gradients(energy(function), *pair)[0]
    assert_close(func.vmap(function)(*pair), function(*pair))
    assert_close(func.grad(energy(function))(*pair), expected)
    assert_close(func.vmap(func.grad(energy(function)))(*pair), expected)
    assert_close(func.grad(lambda a, b: func.vmap(energy(function))(a, b).sum())(*pair), expected)
    tangent = func.jvp(lambda a: energy(function)(a, pair[1]), pair[:1], (pair[1].flip(0),))[1]
    assert_close(tangent, (expected.conj() * pair[1].flip(0)).sum().real)


@pytest.mark.parametrize("name", ["difference", slow("values"), slow("vectors")])
def test_compile_in_one_graph(name, pair):
    function = FUNCTIONS[name]
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    assert_close(gradients(energy(compiled), *pair)[0], gradients(energy(function), *pair)[0])
    with pytest.raises(ValueError, match="a has NaN"):
        compiled(pair[0] * torch.nan, pair[1])


def test_vmap_still_refuses_nan(pair):
    with pytest.raises(ValueError, match="b has NaN"):
        func.vmap(FUNCTIONS["difference"])(pair[0], pair[1] * torch.nan)


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
def test_second_derivatives_raise(function, pair, outer, inner):
    a, b = pair[0][0].real, pair[1][0].real
    with pytest.raises(RuntimeError, match="first derivatives only"):
        outer(inner(lambda t: function(a + t * torch.eye(4), b).sum()))(a.new_tensor(0.1))


def test_double_backward_raises(function, pair):
    a = pair[0].requires_grad_()
    (gradient,) = torch.autograd.grad(function(a, pair[1]).real.sum(), a, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.abs().sum().backward()


def test_eigenvalue_sums_are_exact_at_ties():
    a, b = with_spectrum(TIES[2], unitary(4, seed(0)))
    assert_close(gradients(lambda a, b: generalized_eigh(a, b)[0].square().sum(), a, b)[0], 2 * a)


def test_a_map_that_sees_the_whole_spectrum_is_exact_at_ties():
    a, _ = with_spectrum(TIES[2], unitary(4, seed(0)))

    def function(a):
        return Spectrum(hermitian(a)).apply(lambda x, spectrum: (x / spectrum.log().sum(-1, keepdim=True)).tanh())

    assert torch.autograd.gradcheck(function, a.requires_grad_(), atol=1e-7, rtol=1e-6)


def test_the_square_root_of_a_singular_matrix():
    factor = normal(4, 2, generator=seed(0)).requires_grad_()
    assert torch.autograd.gradcheck(lambda f: square_root(f @ f.mH), factor)


def test_gram():
    samples = normal(2, 3, 4, 5, generator=seed(0)).requires_grad_()
    assert_close(gram(samples), (samples @ samples.mH).sum(-3))
    assert torch.autograd.gradcheck(gram, samples, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(gram, samples, fast_mode=True)


def test_grouped_solves_with_more_terms_than_bits_in_a_key():
    generator = seed(0)
    members = torch.rand(20, 70, generator=generator).repeat(2, 1) < 0.1
    terms, vectors = definite(70, n=3, generator=generator), normal(40, 3, generator=generator)
    matrices = torch.tensordot(members.to(DOUBLE), terms, 1)
    groups = Groups(members, 3)
    solution = groups.solve(terms, members, vectors, inverses=True)
    assert_close(solution.vectors, torch.linalg.solve(matrices, vectors[..., None])[..., 0])
    assert_close(solution.inverses, torch.tensordot(members.to(DOUBLE).T, matrices.inverse(), 1))
    assert_close(solution.log_determinant, matrices.logdet().real.sum())
    inputs = terms.requires_grad_(), vectors.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda t, v: tuple(groups.solve(hermitian(t), members, v, inverses=True)), inputs, fast_mode=True
    )
    (gradient,) = torch.autograd.grad(
        groups.solve(terms, members, vectors).vectors.real.sum(), terms, create_graph=True
    )
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.abs().sum().backward()


@pytest.mark.parametrize("inverses", [False, True])
def test_grouped_solves_in_a_batch_with_weights_of_their_own(inverses):
    generator = seed(0)
    keys = torch.rand(2, 9, 3, generator=generator) < torch.tensor([0.2, 0.7])[:, None, None]
    weights = 0.5 + torch.rand(2, 9, 3, dtype=torch.float64, generator=generator)
    terms, vectors = definite(2, 3, n=4, generator=generator), normal(2, 9, 4, generator=generator)
    groups = Groups(keys, 4, merge=False)
    expected = torch.linalg.solve(torch.einsum("bsm,bmij->bsij", weights + 0j, terms), vectors[..., None])[..., 0]
    assert_close(groups.solve(terms, weights, vectors, inverses).vectors, expected * keys.any(-1, keepdim=True))
    assert torch.autograd.gradcheck(
        lambda t, w, v: tuple(x for x in groups.solve(hermitian(t), w, v, inverses) if x.numel()),
        [x.requires_grad_() for x in (terms, weights, vectors)],
        fast_mode=True,
    )


def test_large_matrices_are_inverted_by_halves_as_well_as_lapack_does():
    signature = normal(131, 1, generator=seed(1))
    matrix = definite(n=131, generator=seed(0)) + 1e7 * signature @ signature.mH
    assert_close(inverse(matrix), torch.linalg.inv(matrix), 1e-6)
    assert_close(signature.mH @ inverse(matrix) @ signature, torch.full((1, 1), 1e-7), 1e-6)
