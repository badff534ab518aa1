import math

import pytest
import torch
from scipy.spatial import ConvexHull, Delaunay
from torch.testing import assert_close

import torchrestore as tr
from tests.helpers import rand, randn
from torchrestore.tasks.mesh.surface import Surface

pytestmark = pytest.mark.filterwarnings("error::torchrestore.ConvergenceWarning")


def sphere(count):
    index = torch.arange(count, dtype=torch.float64) + 0.5
    z, angle = 1 - 2 * index / count, index * math.pi * (3 - 5**0.5)
    radius = (1 - z * z).sqrt()
    vertices = torch.stack([radius * angle.cos(), radius * angle.sin(), z], 1)
    faces = torch.from_numpy(ConvexHull(vertices.numpy()).simplices)
    return vertices, torch.where(vertices[faces].det()[:, None] > 0, faces, faces.flip(1))


def sheet(height, width):
    index = torch.arange(height * width).view(height, width)
    vertices = torch.stack([index % width, index // width, 0 * index], -1).view(-1, 3).double()
    a, b, c, d = index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]
    return vertices, torch.stack([a, b, c, a, c, d], -1).view(-1, 3)


@pytest.mark.parametrize("sources", [[700], [3, 1200]])
@pytest.mark.parametrize("radius", [1e-4, 300.0])
def test_geodesics_on_a_sphere(sources, radius):
    vertices, faces = sphere(2000)
    truth = (vertices @ vertices[sources].T).clamp(-1, 1).acos().amin(1)
    distance = tr.geodesic_distance((radius * vertices).float(), faces, sources)
    assert distance.dtype == torch.float32
    assert not distance[sources].any()
    assert (distance / radius - truth).abs().mean() < 0.015 * truth.mean()


def test_geodesics_stay_right_where_the_heat_is_below_rounding():
    flat, faces = sheet(4, 400)
    angle = flat[:, 0] / 20
    coil = torch.stack([20 * angle.cos(), flat[:, 1], 20 * angle.sin()], 1)
    distance = tr.geodesic_distance(coil, faces, torch.arange(4) * 400)
    assert_close(distance, flat[:, 0], atol=0.1, rtol=0.005)


def test_geodesics_beside_obtuse_triangles():
    vertices, faces = sheet(30, 30)
    vertices[:, :2] += 0.6 * (rand(900, 2) - 0.5)
    truth = (vertices - vertices[465]).norm(dim=1)
    assert (tr.geodesic_distance(vertices, faces, 465) - truth).abs().mean() < 0.03 * truth.mean()


def test_flips_reach_the_planar_delaunay_triangulation():
    points, faces = sheet(12, 12)
    inside = ((points[:, :2] > 0) & (points[:, :2] < 11)).all(1, keepdim=True)
    points[:, :2] += 0.4 * (rand(144, 2) - 0.5) * inside
    points[:, 1] *= 0.2
    faces[::3] = faces[::3].flip(1)
    flipped = Surface(points, faces).delaunay.faces
    expected = torch.from_numpy(Delaunay(points[:, :2].numpy()).simplices)
    assert sorted(flipped.sort().values.tolist()) == sorted(expected.sort().values.tolist())


def test_unused_vertices_separate_pieces_and_degenerate_faces():
    ball, faces = sphere(200)
    vertices = torch.cat([ball, ball[:1], 0.5 * ball + 5, torch.full((1, 3), 9.0)])
    slivers = torch.tensor([[0, 200, 1], [2, 2, 3]])
    faces = torch.cat([faces, slivers, faces + 201])
    distance = tr.geodesic_distance(vertices, faces, 50)
    assert distance[:201].isfinite().all()
    assert distance[201:].isinf().all()
    assert tr.segment_mesh(vertices, faces, 2).tolist() == [0] * 201 + [1] * 200 + [-1]
    assert torch.equal(tr.smooth_mesh(vertices, faces, method="cotangent")[-1], vertices[-1])


def test_uniform_smoothing_matches_a_dense_solve():
    vertices, faces = sphere(300)
    adjacent = torch.zeros(300, 300, dtype=torch.float64)
    adjacent[faces, faces.roll(1, 1)] = 1
    matrix = torch.eye(300) + 2 * (adjacent.sum(1).diag() - adjacent)
    smooth = tr.smooth_mesh(vertices, faces, 2.0, method="uniform")
    assert_close(smooth, torch.linalg.solve(matrix, vertices), atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["distance", "cotangent", "uniform"])
def test_smoothing_removes_noise_in_any_units(method):
    vertices, faces = sphere(1500)
    noisy = vertices * (1 + 0.02 * randn(1500, 1))
    smooth = tr.smooth_mesh(noisy, faces, method=method)
    assert smooth.norm(dim=1).std() < 0.008
    assert_close(tr.smooth_mesh(1e3 * noisy + 7, faces, method=method), 1e3 * smooth + 7)
    assert_close(tr.smooth_mesh(noisy, faces, torch.zeros(1500), method=method), noisy)


def test_gradcheck():
    vertices, faces = sphere(150)
    vertices = (vertices + 0.01 * randn(150, 3)).requires_grad_()

    def function(points, weight):
        return tr.geodesic_distance(points, faces, 5), tr.smooth_mesh(points, faces, weight)

    inputs = vertices, (0.5 + rand(150)).requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, eps=1e-5, atol=1e-4)


def test_a_sphere_embeds_as_itself():
    vertices, faces = sphere(1000)
    embedding = tr.spectral_embedding(vertices, faces, 3) / 3**0.5
    assert_close(embedding @ embedding.T, vertices @ vertices.T, atol=0.02, rtol=0)


@pytest.mark.parametrize("method", ["concavity", "cotangent"])
def test_a_dumbbell_is_cut_at_its_neck(method):
    vertices, faces = sphere(2000)
    z = vertices[:, 2].clone()
    vertices[:, :2] *= 1 - 0.8 * torch.exp(-(((z[:, None] - 0.3) / 0.2) ** 2))
    vertices[:, 2] *= 2
    labels = tr.segment_mesh(vertices, faces, 2, method=method)
    assert (labels[z < 0.15] == 0).all()
    assert (labels[z > 0.45] == 1).all()


def test_bad_meshes():
    vertices, faces = sphere(20)
    for call, message in [
        (lambda: tr.smooth_mesh(vertices, faces + 1), "count from 1"),
        (lambda: tr.smooth_mesh(vertices.T, faces), "shape"),
        (lambda: tr.smooth_mesh(vertices * torch.nan, faces), "NaN"),
        (lambda: tr.smooth_mesh(vertices * 0, faces), "no extent"),
        (lambda: tr.smooth_mesh(vertices, faces, -1.0), "weight"),
        (lambda: tr.geodesic_distance(vertices, faces, 20), "sources"),
        (lambda: tr.geodesic_distance(vertices, faces, []), "empty"),
        (lambda: tr.segment_mesh(vertices, faces, 21), "parts"),
        (lambda: tr.spectral_embedding(vertices, faces, method="cot"), "method"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
