"""DeepXDE on a regulator with dX = u dt + √2 dW and a cost of |u|².

It is given the optimal control in closed form, u = -∇V/2, so it solves one semilinear equation.
"""

import os
import time

import numpy as np
import torch

from benchmarks.entry import Lap, Rival, relative_error

ADAM_ITERATIONS, LBFGS_ITERATIONS = 200, 500


def swish(a):
    """Spelt out, which is faster than torch's own under three derivatives."""
    return a * torch.sigmoid(a)


def train(problem, truth, seed):
    """Its clock starts after the imports, and leaves out the measuring of errors."""
    os.environ["DDE_BACKEND"] = "pytorch"
    import deepxde as dde

    dim, fixed = problem.domain.dim, {}

    def equation(x, value):
        # The points never change, so neither does the cost at u = 0.
        if len(x) not in fixed:
            fixed[len(x)] = problem.running_cost(x.detach(), torch.zeros_like(x))[:, None]
        gradient = dde.grad.jacobian(value, x, i=0)
        laplacian = sum(dde.grad.hessian(value, x, i=axis, j=axis) for axis in range(dim))
        return laplacian - gradient.square().sum(-1, keepdim=True) / 4 + fixed[len(x)] - value

    def answer(x):
        with torch.enable_grad():
            x = x.float().requires_grad_()
            value = network(x)[:, 0]
            return value.detach(), -torch.autograd.grad(value.sum(), x)[0] / 2

    def record():
        nonlocal start
        now, errors = time.process_time(), map(relative_error, answer(truth.x.clone()), truth[1:3])
        laps.append(Lap(now - start, *errors))
        start += time.process_time() - now

    class Watch(dde.callbacks.Callback):
        def on_epoch_end(self):
            if self.model.opt_name == "L-BFGS" or self.model.train_state.step % 100 == 0:
                record()

    laps, start = [], time.process_time()
    dde.config.set_random_seed(seed)
    ball = dde.geometry.Hypersphere(np.zeros(dim), 1.0)
    # As a point set, the boundary points enter the network once and not twice.
    rim = ball.random_boundary_points(1024)
    costs = problem.boundary_cost(torch.as_tensor(rim))[:, None].numpy()
    data = dde.data.PDE(ball, equation, dde.icbc.PointSetBC(rim, costs), num_domain=2048)
    network = dde.nn.FNN([dim, 64, 64, 1], swish, "Glorot normal")
    model = dde.Model(data, network)
    model.compile("adam", lr=1e-2, loss_weights=[1, 100], verbose=0)
    model.train(iterations=ADAM_ITERATIONS, callbacks=[Watch()], verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=LBFGS_ITERATIONS)
    # Short rounds give the curve its points. The optimiser keeps its memory between them.
    dde.optimizers.LBFGS_options.update(iter_per_step=100, fun_per_step=150)
    model.compile("L-BFGS", loss_weights=[1, 100], verbose=0)
    model.train(callbacks=[Watch()], verbose=0)
    record()
    return laps


RIVAL = Rival("DeepXDE", "deepxde", train)
