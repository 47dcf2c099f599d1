"""Solutions of the examples by other methods. Each gives points x, and V and u at them."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import skfem
import torch
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from skfem.helpers import dot, grad


def closed_form(merton):
    """Merton's formulas, which hold while the position limits are slack."""
    x = merton.domain.sample(2000, torch.Generator().manual_seed(0))
    control = torch.cat([merton.weights.expand(len(x), -1), merton.share * x], dim=1)
    return x, (merton.share * x[:, 0]) ** merton.power / merton.power / merton.share, control


def riccati(chain):
    """V = xᵀPx + tr(σᵀPσ)/γ and u = -BᵀPx/r, with SciPy's P."""
    x = chain.domain.sample(4000, torch.Generator().manual_seed(0))
    matrix, noise = chain.riccati, chain.shaking.double()
    value = (x @ matrix * x).sum(-1) + (noise.T @ matrix @ noise).trace() / chain.discount
    return x, value, -x @ matrix @ chain.actuators.double() / chain.effort


def finite_differences(problem, choices=None, nodes=8001):
    """Policy iteration with central differences, for a 1d problem with diagonal noise."""
    (low,), (high,) = problem.domain.bounds()
    x = torch.linspace(low, high, nodes, dtype=torch.float64)[:, None]
    choices = torch.stack(problem.controls.bounds()) if choices is None else choices
    gap, sign, inner = float(x[1] - x[0]), -1 if problem.maximize else 1, x[1:-1]
    tried = [choice.expand(len(inner), -1) for choice in choices]
    drift = torch.stack([problem.drift(inner, u)[:, 0] for u in tried]) / (2 * gap)
    spread = torch.stack([(problem.diffusion(inner, u) + 0 * inner)[:, 0] ** 2 for u in tried]) / (
        2 * gap**2
    )
    cost = sign * torch.stack([problem.running_cost(inner, u) for u in tried])
    ends, best = (
        sign * problem.boundary_cost(x[[0, -1]]).numpy(),
        torch.zeros(1, len(inner), dtype=torch.long),
    )
    for _ in range(50):
        b, a, f = (part.gather(0, best)[0].numpy() for part in (drift, spread, cost))
        bands = [np.r_[a - b, 0], np.r_[1, -2 * a - problem.discount, 1], np.r_[0, a + b]]
        matrix = scipy.sparse.diags(bands, [-1, 0, 1], format="csc")
        value = torch.tensor(scipy.sparse.linalg.spsolve(matrix, np.r_[ends[0], -f, ends[1]]))
        hamiltonian = cost + drift * (value[2:] - value[:-2]) + spread * value.diff(n=2)
        best, previous = hamiltonian.argmin(0, keepdim=True), best
        if torch.equal(best, previous):
            break
    return inner, sign * value[1:-1], choices[best[0]]


def island_mesh(domain, gap):
    """Triangles on a box with a disc cut out, finer toward every boundary."""
    (low, high), island = (side.numpy() for side in domain.bounds()), domain.obstacle
    center, radius = island.center.numpy(), island.radius
    axes = []
    for start, stop in zip(low, high, strict=True):
        even = np.linspace(0, 1, round((stop - start) / gap) + 1)
        axes.append(start + (stop - start) * (even - 0.6 * np.sin(2 * np.pi * even) / (2 * np.pi)))
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    angles = np.linspace(0, 2 * np.pi, round(8 * np.pi * radius / gap), endpoint=False)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    radii = radius + gap * np.array([0, 0.3, 0.7, 1.2, 1.8, 2.5])
    rings = (center + radii[:, None, None] * circle).reshape(-1, 2)
    points = np.concatenate(
        [grid[np.linalg.norm(grid - center, axis=1) > radii[-1] + gap / 2], rings]
    )
    triangles = scipy.spatial.Delaunay(points).simplices
    triangles = triangles[np.linalg.norm(points[triangles].mean(1) - center, axis=1) > radius]
    return skfem.MeshTri(points.T.copy(), triangles.T.copy())


def finite_elements(current, gap=0.03):
    """Policy iteration on quadratic elements. The best u is -∇V, cut to the unit disc."""
    basis = skfem.Basis(island_mesh(current.domain, gap), skfem.ElementTriP2())
    shape = basis.dx.shape
    x = torch.tensor(np.array(basis.global_coordinates()).reshape(2, -1).T)
    edge = basis.get_dofs().all()
    value = np.zeros(basis.N)
    value[edge] = current.boundary_cost(torch.tensor(basis.doflocs.T[edge])).numpy()
    operator = skfem.BilinearForm(
        lambda v, w, at: current.noise**2 / 2 * dot(grad(v), grad(w)) - dot(at.drift, grad(v)) * w
    )
    source = skfem.LinearForm(lambda w, at: at.cost * w)
    u = torch.zeros_like(x)
    for _ in range(12):
        matrix = operator.assemble(basis, drift=current.drift(x, u).numpy().T.reshape(2, *shape))
        load = source.assemble(basis, cost=current.running_cost(x, u).numpy().reshape(shape))
        value = skfem.solve(*skfem.condense(matrix, load, x=value, D=edge))
        field = basis.interpolate(value)
        u = -torch.tensor(field.grad.reshape(2, -1).T)
        u = u / u.norm(dim=-1, keepdim=True).clamp(min=1)
    # Quadrature points, drawn by their weights, are uniform on the domain.
    chosen = np.random.default_rng(0).choice(len(x), 8000, p=basis.dx.ravel() / basis.dx.sum())
    return x[chosen], torch.tensor(np.array(field).ravel())[chosen], u[chosen]


def reference(problem):
    methods = {
        "Current": finite_elements,
        "Merton": closed_form,
        "Chain": riccati,
        "Inventory": finite_differences,
    }
    return methods[type(problem).__name__](problem)


def errors(solution, x, value, control):
    """The relative L² errors of V and u."""
    pairs = (solution.value(x), value), (solution.control(x), control)
    return [((learned - exact).norm() / exact.norm()).item() for learned, exact in pairs]


def compare(solution, problem, picture):
    """Print the errors, and draw the solution beside the reference."""
    x, value, control = reference(problem)
    print("Against the reference: V {:.1e}, u {:.1e}".format(*errors(solution, x, value, control)))
    draw(solution, x, value, control, picture)


def draw(solution, x, value, control, picture):
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels, last = figure.subplots(1, 2), control.shape[1] - 1
    if x.shape[1] == 2:
        shown = panels[0].scatter(*x.T, c=solution.value(x), s=14)
        figure.colorbar(shown, label="V", shrink=0.7)
        panels[0].quiver(*x[:300].T, *solution.control(x[:300]).T, color="white")
        shown = panels[1].scatter(
            *x.T, c=solution.value(x) - value, s=14, cmap="RdBu_r", norm=CenteredNorm()
        )
        figure.colorbar(shown, label="learned V - reference", shrink=0.7)
        for axes, title in zip(panels, ("V and the control", "V's error"), strict=True):
            axes.set(title=title, xlabel="x[0]", ylabel="x[1]", aspect="equal")
    else:
        rows = (
            ("V", solution.value(x), value),
            (f"u[{last}]", solution.control(x)[:, last], control[:, last]),
        )
        for axes, (name, learned, exact) in zip(panels, rows, strict=True):
            across, label = (x[:, 0], "x") if x.shape[1] == 1 else (exact, f"reference {name}")
            axes.plot(across, exact, ".", color="tab:orange", markersize=7, label="reference")
            axes.plot(across, learned, ".", color="tab:blue", markersize=1, label="learned")
            axes.set(title=name, xlabel=label)
            axes.legend(markerscale=2)
    figure.savefig(picture, dpi=90)
