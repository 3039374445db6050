"""What an engineer would write in PyTorch instead: two towers, and word vectors.

Each is a generator that trains for an epoch and then yields a function from a view's rows to their values.
"""

import numpy as np
import scipy.sparse as sp
import torch
from sklearn.decomposition import TruncatedSVD
from torch import nn
from torch.nn import functional

BITS, BATCH = 64, 512
LSA_COMPONENTS, LSA_ROWS = 384, 30_000


def contrastive(first, second, temperature):
    logits = functional.normalize(first) @ functional.normalize(second).T / temperature
    own = torch.arange(len(logits))
    return (functional.cross_entropy(logits, own) + functional.cross_entropy(logits.T, own)) / 2


def batches(n, rng):
    return rng.permutation(n)[: n // BATCH * BATCH].reshape(-1, BATCH)


def standardiser(view, rng):
    """A function from rows to standardised tensors. Sparse rows go through LSA first."""
    reduce = np.asarray
    if sp.issparse(view):
        sample = view[rng.permutation(view.shape[0])[:LSA_ROWS]]
        reduce, view = TruncatedSVD(LSA_COMPONENTS, n_iter=2, random_state=0).fit(sample).transform, sample
    mean, spread = np.nanmean(reduce(view), axis=0), np.nanstd(reduce(view), axis=0) + 1e-6
    return lambda rows: torch.as_tensor((reduce(rows) - mean) / spread, dtype=torch.float32)


def tower(width):
    hidden = nn.Dropout(0.2), nn.Linear(width, 1024), nn.ReLU(), nn.Dropout(0.2)
    return nn.Sequential(*hidden, nn.Linear(1024, BITS), nn.BatchNorm1d(BITS), nn.Tanh())


def two_towers(views, y, epochs=10):
    """With labels, the loss favours classes."""
    rng, (temperature, class_weight) = np.random.default_rng(0), (0.1, 0) if y is None else (0.3, 4)
    torch.manual_seed(0)
    scalers = [standardiser(view, rng) for view in views]
    inputs = [scale(view) for scale, view in zip(scalers, views, strict=True)]
    n, present = len(inputs[0]), [~x[:, 0].isnan() for x in inputs]
    labels = torch.as_tensor(np.full(n, -1) if y is None else y)
    towers, classifier = nn.ModuleList(tower(x.shape[1]) for x in inputs), nn.Linear(BITS, int(labels.max()) + 2)
    optimiser = torch.optim.AdamW([*towers.parameters(), *classifier.parameters()], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.002, total_steps=epochs * (n // BATCH))
    for _ in range(epochs):
        towers.train()
        for rows in torch.as_tensor(batches(n, rng)):
            having = [rows[present[v][rows]] for v in (0, 1)]
            codes = [towers[v](inputs[v][having[v]]) for v in (0, 1)]
            loss = contrastive(*(codes[v][present[1 - v][having[v]]] for v in (0, 1)), temperature)
            for v in (0, 1) if class_weight else ():
                of_view = functional.cross_entropy(classifier(codes[v]), labels[having[v]], ignore_index=-1)
                loss = loss + class_weight / 2 * of_view
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
        towers.eval()
        yield lambda rows, v: towers[v](scalers[v](rows)).detach().numpy()


def word_vectors(views, _y, epochs, rate=0.3, temperature=0.1):
    """A table for each sparse view, trained by row-wise Adagrad on the rows that a batch uses."""
    rng, n = np.random.default_rng(0), views[0].shape[0]
    torch.manual_seed(0)
    tables = [0.1 * torch.randn(view.shape[1], BITS) for view in views]
    squares = [torch.full((len(table),), 1e-20) for table in tables]
    norms, steps, done = [nn.BatchNorm1d(BITS, affine=False) for _ in views], epochs * (n // BATCH), 0

    def forward(rows, v):
        used, columns = torch.unique(torch.as_tensor(rows.indices, dtype=torch.int64), return_inverse=True)
        vectors, starts = tables[v].index_select(0, used).requires_grad_(), torch.as_tensor(rows.indptr[:-1]).long()
        sums = functional.embedding_bag(
            columns, vectors, starts, mode="sum", per_sample_weights=torch.as_tensor(rows.data)
        )
        return used, vectors, norms[v](sums).tanh()

    for _ in range(epochs):
        for norm in norms:
            norm.train()
        for rows in batches(n, rng):
            parts = [forward(views[v][rows], v) for v in (0, 1)]
            contrastive(parts[0][2], parts[1][2], temperature).backward()
            for v, (used, vectors, _codes) in enumerate(parts):
                squares[v].index_add_(0, used, vectors.grad.square().mean(dim=1))
                moved = (
                    vectors.detach() - vectors.grad * (rate * (1 - done / steps) * squares[v][used].rsqrt())[:, None]
                )
                tables[v].index_copy_(0, used, moved)
            done += 1
        for norm in norms:
            norm.eval()
        yield lambda rows, v: forward(rows, v)[2].detach().numpy()
