"""`SemiPairedHasher`: the scikit-learn style front of training, encoding and propagation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from numbers import Integral
from os import PathLike, fspath
from typing import SupportsIndex

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state

from sspch_dist.dataset import Dataset, as_corpus, one_view
from sspch_dist.errors import SspchError
from sspch_dist.fit import stages
from sspch_dist.fit.checkpoint import saved_seed
from sspch_dist.method.model import Model
from sspch_dist.method.settings import Settings
from sspch_dist.method.solver import Solution
from sspch_dist.passes import encoding, prediction
from sspch_dist.searching.code_store import Codes, contents_of
from sspch_dist.storage.files import disk, file_outputs, filesystem, locations, locks
from sspch_dist.storage.rows.corpus import Corpus, view_number
from sspch_dist.storage.rows.labels import as_given
from sspch_dist.storage.stores import model_file
from sspch_dist.typing import Array, Hits, JsonObject, Labels, Location, Result, View


class SemiPairedHasher(BaseEstimator):
    """Learns binary codes in which two views of an item lie close, from partly paired, partly labelled data.

    zarr and dask input is worked on by the current `distributed.Client`, or by local threads if there is none.
    A parameter left at None is chosen by `fit`; `choices_` reports the values in force.

    Parameters
    ----------
    n_bits : int
        The code length.
    method : {"default", "paper", "cca", "scm-orth", "spdh"}
        "paper" is objective (9) as written; the last three are the paper's baselines.
    features : {"auto", "rbf", "linear"}
        "auto" is RBF similarities to landmarks for the default method, and linear for the others.
    favour : {"class", "partner"}
        What the default method should find first: items of the query's class, or its own other view.
    beta, gamma : float
        The paper's β (1, or 0.001 in the default method) and γ (0.1).
    ridge, pair_ridge : float
        For the class scores and for the pair directions, as shares of the mean eigenvalue.
    pair_weight : float
        The weight of the pair directions beside the class scores.
    kernel_width : float, or one per view
        The RBF width, as a share of the mean squared distance.
    warp : {"auto", "none", "sqrt", "standard"}
        What is done to the columns before distances are taken, with RBF features.
    n_landmarks : int
        RBF features per view; at least `n_anchors`. Left free, it is 1,000, or fewer with pairs enough for a network.
    n_anchors, n_neighbors : int
        m and k of the anchor graph: up to 512, and 5; or the paper's rule for its method.
    anchors : {"random", "kmeans"}
        Random pairs, or those pairs refined by dask-ml's KMeans.
    pca : int, or one (or None) per view
        Reduce a view to this many principal components first. `encode` still takes raw features.
    max_iter, tol : int, float
        The solver stops when the objective changes by less than the share `tol`.
    refine : {"auto", True, False}
        Improve the default method's least-squares solution by gradient steps. "auto" decides by a short trial.
    refine_budget : float
        A factor on refinement's steps, and on the rows that it may read. A long run ends early if held-out rows stop
        gaining.
    match : {"auto", True, False}
        Learn from the rows that have only one view: look for their partners, and with few pairs align the two views'
        shapes. "auto" gives up if those rows are few beside the pairs, or if a probe of them finds no partner. True
        then searches them all.
        `get_params` gives its value, since `hasher.match` is the method of that name.
    shared_space : {"auto", True, False}
        Whether the views already lie in one space, as CLIP's do. "auto" tells from the pairs. With True, no pair
        is needed.
    block_rows : int
        Rows worked on at once; by default, from the workers' memory.
    random_state : int, RandomState or None
        The same seed gives the same model.

    Attributes
    ----------
    choices_ : dict
        The settings in force, whether given or chosen, and what became of refinement and of matching. "proposals"
        lists each optional stage, with the held-out scores without it and with it, and whether it was kept.
    classes_ : ndarray
        The labels as `y` had them. From a file, labels that are all digits are numbers.
    view_names_ : tuple of str
        The names of the two views.
    model_id_ : str
        Two models have the same id only if they give the same codes.
    means_, Q_ : list of ndarray
        For each view, the mean and the paper's projection. They are in the input's units with linear features, and
        over the RBF features otherwise.
    W_, theta_, objective_ : ndarray
        The paper's classifier, its weights of the views, and its objective after each iteration. The baselines, and a
        fit without labels, have none of these, and no `Q_`.
    R_ : ndarray
        The rotation, for `method="paper"` only. A code is then `(x - means_[v]) @ Q_[v] @ R_ > 0`.

    Examples
    --------
    The two views are the left and right halves of handwritten digits. The methods' examples go on from this one.

    >>> from sspch_dist import SemiPairedHasher, digits
    >>> (left, right), y = digits.load_halves()
    >>> hasher = SemiPairedHasher(n_bits=32, refine=False, random_state=0)
    >>> hasher.fit([left[:1000], right[:1000]], y[:1000]).encode(left[1000:], view=0).shape
    (797, 4)
    """

    def __init__(
        self,
        n_bits: int = 64,
        *,
        method: str = "default",
        features: str = "auto",
        favour: str = "class",
        beta: float | None = None,
        gamma: float | None = None,
        ridge: float | None = None,
        pair_ridge: float | None = None,
        pair_weight: float | None = None,
        kernel_width: float | Sequence[float | None] | None = None,
        warp: str = "auto",
        n_landmarks: int | None = None,
        n_anchors: int | None = None,
        n_neighbors: int | None = None,
        anchors: str = "random",
        pca: int | Sequence[int | None] | None = None,
        max_iter: int = 30,
        tol: float = 1e-4,
        refine: bool | str = "auto",
        refine_budget: float = 1.0,
        match: bool | str = "auto",
        shared_space: bool | str = "auto",
        block_rows: int | None = None,
        random_state: SupportsIndex | np.random.RandomState | None = None,
    ) -> None:
        self.n_bits = n_bits
        self.method = method
        self.features = features
        self.favour = favour
        self.beta = beta
        self.gamma = gamma
        self.ridge = ridge
        self.pair_ridge = pair_ridge
        self.pair_weight = pair_weight
        self.kernel_width = kernel_width
        self.warp = warp
        self.n_landmarks = n_landmarks
        self.n_anchors = n_anchors
        self.n_neighbors = n_neighbors
        self.anchors = anchors
        self.pca = pca
        self.max_iter = max_iter
        self.tol = tol
        self.refine = refine
        self.refine_budget = refine_budget
        self._match = match
        self.shared_space = shared_space
        self.block_rows = block_rows
        self.random_state = random_state

    _match: bool | str

    # `match` names both a parameter and a method, so the parameter's value is kept under another name.
    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__("_match" if name == "match" else name, value)

    def get_params(self, deep: bool = True) -> JsonObject:
        """Get the constructor's parameters, as scikit-learn's tools do.

        Parameters
        ----------
        deep : bool
            It has no effect, as there are no nested estimators.

        Returns
        -------
        dict
            The value of each parameter.

        Examples
        --------
        >>> hasher.get_params()["match"]
        'auto'
        """
        return super().get_params(deep) | {"match": self._match}

    def fit(
        self, X: Sequence[View] | Dataset, y: Labels | None = None, *, checkpoint: Location | None = None
    ) -> SemiPairedHasher:
        """Learn the codes from two views of the same items.

        Parameters
        ----------
        X : list of two arrays, or Dataset
            The two views, of features or of text. An all-NaN row means that the item lacks that view; see `Dataset`.
        y : array, optional
            The labels, with -1 for none. A `Dataset` may carry its own.
        checkpoint : str or path, optional
            A file to save progress in. If the call is killed, the same call resumes from it, with the first call's seed
            unless `random_state` is a number. Delete the file once the model is saved. The search for partners keeps
            its working files beside it, or without it in the temporary folder.

        Returns
        -------
        SemiPairedHasher
            This model.

        Examples
        --------
        Here 300 items lack their right half, and most have no label.

        >>> import numpy as np
        >>> some_right, few_labels = right.copy(), y.copy()
        >>> some_right[:300], few_labels[500:] = np.nan, -1
        >>> len(hasher.fit([left, some_right], few_labels).classes_)
        10
        """
        location = _absolute(checkpoint)
        seed = None if location is None else saved_seed(location)
        self._fitted = stages.train(as_corpus(X, y), self._settings(seed), location)
        return self

    def partial_fit(
        self, X: Sequence[View] | Dataset, y: Labels | None = None, *, checkpoint: Location | None = None
    ) -> SemiPairedHasher:
        """Learn from more rows, and more classes, without the old data.

        The anchors and the kernel stay those of the first batch. A refined model goes on training, on the new rows and
        on its own sample of the old. Codes that were made earlier must be made again.

        Parameters
        ----------
        X : list of two arrays, or Dataset
            The two views, of features or of text. An all-NaN row means that the item lacks that view; see `Dataset`.
        y : array, optional
            The labels, with -1 for none. A `Dataset` may carry its own.
        checkpoint : str or path, optional
            A file to save progress in. If the call is killed, the same call resumes from it, with the first call's seed
            unless `random_state` is a number. Delete the file once the model is saved. The search for partners keeps
            its working files beside it, or without it in the temporary folder.

        Returns
        -------
        SemiPairedHasher
            This model.

        Examples
        --------
        >>> earlier = hasher.model_id_
        >>> hasher.partial_fit([left[1000:], right[1000:]], y[1000:]).model_id_ == earlier
        False
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, checkpoint=checkpoint)
        settings = self._settings(self._model.settings.random_state)
        self._fitted = stages.train(as_corpus(X, y), settings, _absolute(checkpoint), base=self._model)
        return self

    def encode(self, X: View | Dataset, view: int | str, *, absent: str = "error") -> Result:
        """Turn rows of one view into binary codes.

        Parameters
        ----------
        X : array, list of str, or Dataset
            Rows of one view, or a dataset that has it.
        view : int or str
            Which view they are: 0, 1 or its name.
        absent : {"error", "zeros"}
            What becomes of an all-NaN row, which has no code.

        Returns
        -------
        ndarray or dask array of shape (n, ceil(n_bits / 8))
            Packed bits, as uint8 in FAISS's order. It is a dask array for zarr, dask or stored input.

        Examples
        --------
        >>> codes = hasher.encode(right[1000:], view=1)
        >>> codes.shape, codes.dtype.name
        ((797, 4), 'uint8')
        """
        return encoding.encode(self._model, *self._one_view(X, view), _allows(absent), self.block_rows)

    def transform(self, X: View | Dataset, view: int | str, *, absent: str = "error") -> Result:
        """Get the values whose signs are the code.

        Parameters
        ----------
        X : array, list of str, or Dataset
            Rows of one view, or a dataset that has it.
        view : int or str
            Which view they are: 0, 1 or its name.
        absent : {"error", "zeros"}
            What becomes of an all-NaN row, which has no code.

        Returns
        -------
        ndarray or dask array of shape (n, n_bits)
            float32 values, positive where `encode` sets a bit.

        Examples
        --------
        >>> import numpy as np
        >>> bits = hasher.transform(left, view=0) > 0
        >>> np.array_equal(np.packbits(bits, axis=1, bitorder="little"), hasher.encode(left, view=0))
        True
        """
        return encoding.transform(self._model, *self._one_view(X, view), _allows(absent), self.block_rows)

    def predict(self, X: View | Dataset, view: int | str) -> Result:
        """Predict the classes of new rows from one view.

        Parameters
        ----------
        X : array, list of str, or Dataset
            Rows of one view, or a dataset that has it.
        view : int or str
            Which view they are: 0, 1 or its name.

        Returns
        -------
        ndarray or dask array of shape (n,)
            Entries of `classes_`. If training rows had several labels each, it is a 0/1 matrix with a column for
            each class.

        Examples
        --------
        >>> accuracy = (hasher.predict(right[1000:], view=1) == y[1000:]).mean()
        >>> bool(accuracy > 0.7)
        True
        """
        found = prediction.predict(self._model, *self._one_view(X, view), self.block_rows)
        if self._model.multi_label:
            return found
        classes, numbers = self.classes_, found[:, 0]
        return classes[numbers] if isinstance(found, np.ndarray) else numbers.map_blocks(classes.take, meta=classes[:0])

    def score(self, X: Sequence[View] | Dataset, y: Labels | None = None) -> float:
        """Score how well each view retrieves the other.

        Parameters
        ----------
        X : list of two arrays, or Dataset
            The two views, of features or of text. An all-NaN row means that the item lacks that view; see `Dataset`.
        y : array, optional
            The labels, with -1 for none. A `Dataset` may carry its own.

        Returns
        -------
        float
            MAP@50 by class or, without labels, how often a partner is in the top ten; the mean of both directions.

        Examples
        --------
        >>> hasher.score([left[1000:], right[1000:]], y[1000:]) > 0.5
        True
        """
        from sspch_dist.passes.evaluating import retrieval_scores

        directions = retrieval_scores(self._model, as_corpus(X, y), None, self.block_rows)["directions"]
        by_class = [direction["class"]["map_at_r"] for direction in directions if direction["class"]]
        return float(np.mean(by_class or [direction["partner"]["recall_at_10"] for direction in directions]))

    def encode_to(self, X: View | Dataset, location: Location, view: int | str, *, overwrite: bool = False) -> Codes:
        """Encode rows into a store, which records their ids and this model. A killed call resumes.

        Parameters
        ----------
        X : array, list of str, or Dataset
            Rows of one view, or a dataset that has it.
        location : str or path
            Where to write: a path or an fsspec URL.
        view : int or str
            Which view they are: 0, 1 or its name.
        overwrite : bool
            Replace what is there.

        Returns
        -------
        Codes
            The store.

        Examples
        --------
        >>> len(hasher.encode_to(right, "right.zarr", view=1))
        1797
        """
        encoding.encode_to(self._model, *self._one_view(X, view), location, overwrite, self.block_rows)
        return Codes.open(location)

    def search(
        self,
        queries: View | Dataset,
        codes: Array | Codes | Location,
        view: int | str,
        k: int | None = None,
        *,
        radius: int | None = None,
        recall: float | None = None,
    ) -> Hits:
        """Encode queries and find their nearest codes. For many calls on one store, `Index` is quicker.

        Parameters
        ----------
        queries : array, list of str, or Dataset
            Rows of one view, not yet encoded.
        codes : array, Codes, str or path
            Codes of this model, from `encode` or `encode_to`. A store of another model is refused.
        view : int or str
            The queries' view.
        k : int, optional
            The number of hits for each query: 10 by default, or no limit if there is a `radius`.
        radius : int, optional
            Give the items at this Hamming distance or nearer.
        recall : float, optional
            Scan a partitioned store only in part, to find about this share of the exact hits.
            By default the search is exact.

        Returns
        -------
        distances, ids : ndarray of shape (n_queries, k)
            Nearest first, and in stored order among equals. There are fewer columns if there are fewer items. With a
            `radius`, each is a list with an array for each query.

        Examples
        --------
        >>> distances, rows = hasher.search(left[:3], hasher.encode(right, view=1), view=0, k=5)
        >>> rows.shape
        (3, 5)
        """
        from sspch_dist.searching import retrieval

        stored = Codes.open(codes) if isinstance(codes, str | PathLike) else codes
        if isinstance(stored, Codes):
            contents_of(stored).check_model(self.model_id_)
        name = self.view_names_[view_number(view, self.view_names_)]
        return retrieval.search_as(name, self.encode(queries, view), stored, k, radius, recall)

    def match(
        self, first: View | Dataset, second: View | Dataset | None = None, precision: float = 0.9, many: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Link the rows of two collections, as far as that can be done at a given precision.

        Parameters
        ----------
        first, second : array, list of str, or Dataset
            Rows of view 0, and rows of view 1, in any orders and numbers. Not every row need have a partner. Without
            `second`, `first` is a `Dataset`, and its rows that have only one view are linked.
        precision : float
            The share of the links that is to be right. If that cannot be shown of any, a warning says why.
        many : bool
            Let a row have several partners, as a photo has several captions. Otherwise no row occurs twice.

        Returns
        -------
        links : ndarray of shape (p, 2)
            Row numbers in `first` and in `second`, surest first. `Dataset(pairs=links)` takes them. Of one
            `Dataset` they are its own rows, as `read` gives them; or each view's, if it was made with `pairs`.
        scores : ndarray of shape (p,)
            How far each link stands out from both rows' other near matches. Higher is surer.

        Examples
        --------
        A precision of 0 gives every pair of rows that are each other's best match.

        >>> links, scores = hasher.match(left[1000:], right[1000:], precision=0)
        >>> links.shape == (len(scores), 2)
        True
        """
        from sspch_dist.link import collections
        from sspch_dist.link.links import Verdicts

        wanted = collections.Wanted(precision, many, self.block_rows)
        if second is not None:
            sides = [one_view(rows, v, self._model.known_view(v)) for v, rows in enumerate((first, second))]
            linked = collections.between(self._model, sides, wanted, Verdicts.none())
        elif isinstance(first, Dataset):
            linked = collections.within(self._model, as_corpus(first), wanted)
        else:
            raise SspchError("Give two collections, match(first, second); or one Dataset that has unpaired rows.")
        return linked.links, linked.scores[: linked.count]

    def embed(self, queries: Location | Sequence[Location], view: int | str) -> np.ndarray:
        """Turn texts or photos into features, by the encoder that `sspch_dist.embed` made the view with.

        Parameters
        ----------
        queries : str, path, or a list of them
            A few texts, or the paths of photos.
        view : int or str
            The view that they belong to.

        Returns
        -------
        ndarray of shape (n_queries, n_columns)
            Rows for `search` or `encode`.

        Examples
        --------
        >>> from sspch_dist import Dataset, SemiPairedHasher, embed
        >>> _ = embed("photos/", "photos.zarr"), embed("products.csv:title", "titles.zarr")
        >>> products = Dataset.from_files({"image": "photos.zarr", "text": "titles.zarr"}, "products.csv:category")
        >>> SemiPairedHasher(n_bits=8).fit(products).embed(["a red scarf"], view="text").shape
        (1, 384)
        """
        from sspch_dist.embedding.embed import query_features

        listed = [queries] if isinstance(queries, str | PathLike) else queries
        return query_features(self._model, view_number(view, self._model.view_names), [fspath(q) for q in listed])

    def anchor_graph(self, views: Sequence[View] | Dataset) -> Result:
        """Get each row's weights on its nearest anchors: Z of the paper's equation (4).

        Parameters
        ----------
        views : list of two arrays, or Dataset
            The training rows.

        Returns
        -------
        SciPy CSR array or dask array of shape (n, n_anchors)
            Each row sums to one.

        Examples
        --------
        >>> hasher.anchor_graph([left[:1000], right[:1000]]).shape
        (1000, 512)
        """
        return prediction.anchor_graph(self._model, as_corpus(views), self.block_rows)

    def propagate(self, views: Sequence[View] | Dataset, y: Labels | None = None) -> Result:
        """Spread the known labels to the other training rows: F of the paper's equation (12).

        Parameters
        ----------
        views : list of two arrays, or Dataset
            The training rows.
        y : array, optional
            Their labels, as for `fit`.

        Returns
        -------
        ndarray or dask array of shape (n, n_classes)
            A score for each entry of `classes_`.

        Examples
        --------
        >>> hasher.propagate([left[:1000], right[:1000]], y[:1000]).shape
        (1000, 10)
        """
        return prediction.propagate(self._model, as_corpus(views, y), self.block_rows)

    def propagate_to(
        self,
        views: Sequence[View] | Dataset,
        location: Location,
        y: Labels | None = None,
        *,
        graph: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write the scores of `propagate`, and the labels that they predict, to a store.

        Parameters
        ----------
        views : list of two arrays, or Dataset
            The training rows.
        location : str or path
            Where to write: a path or an fsspec URL.
        y : array, optional
            Their labels, as for `fit`.
        graph : bool
            Write the `anchor_graph` too.
        overwrite : bool
            Replace what is there.

        Examples
        --------
        >>> import zarr
        >>> hasher.propagate_to([left[:1000], right[:1000]], "spread.zarr", y[:1000])
        >>> zarr.open_array("spread.zarr/scores", mode="r").shape
        (1000, 10)
        """
        prediction.propagate_to(self._model, as_corpus(views, y), location, graph, overwrite, self.block_rows)

    def save(self, location: Location, *, statistics: bool = True) -> None:
        """Write the model to a file. A file that is there is replaced, atomically.

        Parameters
        ----------
        location : str or path
            Where to write: a path or an fsspec URL.
        statistics : bool
            Keep what `partial_fit` needs in a second file, `location` + ".statistics". It holds training rows, so
            on a disk only its owner may read it.

        Examples
        --------
        >>> hasher.save("model.sspch", statistics=False)
        """
        model, location = self._model, locations.absolute(location)
        file_outputs.check_file_output(location, overwrite=True)
        with locks.name_locked(location):
            disk.remove_partial_files(location)
            model_file.save_model(model, location, filesystem.atomic_file(location), statistics)

    @classmethod
    def load(cls, location: Location, *, statistics: bool = True) -> SemiPairedHasher:
        """Read a model that `save` or `sspch train` wrote.

        Parameters
        ----------
        location : str or path
            A path or an fsspec URL.
        statistics : bool
            Read what `partial_fit` needs, from the file beside the model, if that is there.

        Returns
        -------
        SemiPairedHasher
            The fitted model.

        Examples
        --------
        >>> hasher.save("model.sspch")
        >>> SemiPairedHasher.load("model.sspch").model_id_ == hasher.model_id_
        True
        """
        parts = model_file.Parts.STATISTICS if statistics else model_file.Parts.CLASSES
        model = model_file.load_model(locations.absolute(location), parts)
        params = asdict(model.settings)
        for name in ("kernel_width", "pca"):
            params[name] = params[name][0] if params[name][0] == params[name][1] else params[name]
        hasher = cls(**params)
        hasher._fitted = model
        return hasher

    def __sklearn_is_fitted__(self) -> bool:
        return "_fitted" in vars(self)

    @property
    def model_id_(self) -> str:
        return self._model.id

    @property
    def view_names_(self) -> tuple[str, ...]:
        return self._model.view_names

    @property
    def classes_(self) -> np.ndarray:
        return as_given(self._model.classes, self._model.class_values)

    @property
    def choices_(self) -> JsonObject:
        return self._model.choices()

    @property
    def means_(self) -> list[np.ndarray]:
        means = []
        for view, centre in zip(self._model.plan.maps, self._model.learned.centres, strict=True):
            mean = centre + (view.warp.shift if view.kernel_shift is None else view.kernel_shift)
            reduction = view.reduction if view.kernel_shift is None else None
            means.append(mean if reduction is None else reduction.mean + reduction.basis @ mean)
        return means

    @property
    def Q_(self) -> list[np.ndarray]:
        matrices = []
        for view, Q in zip(self._model.plan.maps, self._solution.Q, strict=True):
            reduction = view.reduction if view.bandwidth is None else None
            matrices.append(Q if reduction is None else reduction.basis @ Q)
        return matrices

    @property
    def W_(self) -> np.ndarray:
        return self._solution.W

    @property
    def theta_(self) -> np.ndarray:
        return self._solution.theta

    @property
    def objective_(self) -> np.ndarray:
        return self._solution.objective

    @property
    def R_(self) -> np.ndarray:
        rotation = self._model.learned.rotation
        if rotation is None:
            raise AttributeError('Only method="paper" has R_; the others fold their rotation into the projection.')
        return rotation

    @property
    def _model(self) -> Model:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This SemiPairedHasher is not fitted yet. Call fit, or load a saved model.")
        return self._fitted

    @property
    def _solution(self) -> Solution:
        solution = self._model.learned.solution
        if solution is None:
            raise AttributeError("This model did not solve objective (9): it is a baseline, or it had no labels.")
        return solution

    def _settings(self, earlier_seed: int | None = None) -> Settings:
        seed = self.random_state
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31) if earlier_seed is None else earlier_seed
        return Settings.checked(self.get_params() | {"random_state": seed})

    def _one_view(self, X: View | Dataset, view: int | str) -> tuple[Corpus, int]:
        v = view_number(view, self._model.view_names)
        return one_view(X, v, self._model.known_view(v)), v


def model_of(hasher: SemiPairedHasher) -> Model:
    """The fitted model, for the rest of the package; as a member it would be a public name."""
    return hasher._model


def settings_of(hasher: SemiPairedHasher) -> Settings:
    return hasher._settings()


def _allows(absent: str) -> bool:
    if absent not in ("error", "zeros"):
        raise SspchError(f'absent is {absent!r}; choose "error" or "zeros".')
    return absent == "zeros"


def _absolute(location: Location | None) -> str | None:
    return None if location is None else locations.absolute(location)
