"""Two made-up shops' catalogues of the same products, to try `match` on."""

from __future__ import annotations

from typing import Any

import numpy as np

__all__ = ["make"]

_KINDS = (
    "kettle,toaster,blender,desk lamp,floor lamp,router,network switch,camera,camera lens,tripod,monitor,keyboard,"
    "mouse,speaker,headphones,microphone,printer,ink cartridge,scanner,hard drive,memory card,charger,cable,"
    "vacuum cleaner,fan,heater,drill,sander,backpack,tent,watch,projector"
)
_FEATURES = (
    "wireless,portable,compact,digital,professional,foldable,waterproof,rechargeable,quiet,slim,heavy duty,"
    "stainless steel,adjustable,smart,dual band,high speed,travel,outdoor,classic,ergonomic"
)
_COLOURS = ["black", "white", "silver", "grey", "red", "blue", "green"]
_SYLLABLES = [first + second for first in "bcdfgklmnprstvz" for second in "aeiou"]
_LETTERS = list("ABCDEFGHKLMNPRSTVWXZ")
_FAMILY = 3  # products of one line, which differ only in their model numbers, colours and prices
_SOLD_BY_EACH = 0.8


def make(n_rows: int = 2000, seed: int = 0) -> tuple[Any, Any, Any]:
    """Make two catalogues that have four fifths of their products in common.

    The shops have other columns, ids and prices. The second misspells names, and often leaves out the brand, the model
    number or the price.

    Parameters
    ----------
    n_rows : int
        The rows of each.
    seed : int
        The same seed gives the same tables.

    Returns
    -------
    shop, market : pandas.DataFrame
        The catalogues.
    truth : pandas.DataFrame
        The `first_id` and `second_id` of each product that both have.

    Examples
    --------
    >>> from sspch_dist import catalogues
    >>> shop, market, truth = catalogues.make(1000)
    >>> list(shop.columns), len(market), len(truth)
    (['id', 'name', 'brand', 'price'], 1000, 800)
    """
    import pandas as pd

    rng, n_shared = np.random.default_rng(seed), int(_SOLD_BY_EACH * n_rows)
    products = _products(2 * n_rows - n_shared, rng).sample(frac=1, random_state=rng)
    shop, market = _shop(products[:n_rows]), _market(products[-n_rows:].sample(frac=1, random_state=rng), rng)
    truth = pd.DataFrame({"first_id": shop["id"], "second_id": market["id"]}).dropna()
    return tuple(table.reset_index(drop=True) for table in (shop, market, truth))


def _products(count: int, rng: np.random.Generator) -> Any:
    import pandas as pd

    def drawn(choices: list[str], size: int = count) -> Any:
        return pd.Series(np.array(choices, object)[rng.integers(len(choices), size=size)])

    def names(size: int) -> Any:
        return (drawn(_SYLLABLES, size) + drawn(_SYLLABLES, size) + drawn(_SYLLABLES, size)).str.title()

    n_brands = int(count**0.6) + 1
    lines = pd.DataFrame({"brand": names(n_brands).to_numpy()[(n_brands * rng.random(count) ** 2).astype(int)]})
    lines = lines.assign(
        line=names(count),
        kind=drawn(_KINDS.split(",")),
        feature=drawn(_FEATURES.split(",")),
        price=rng.lognormal(4, 1, count),
    )
    lines = lines.assign(series=drawn(_LETTERS) + drawn(_LETTERS) + "-" + rng.integers(10, 99, count).astype(str))
    products = lines.iloc[rng.integers(count // _FAMILY + 1, size=count) % count].reset_index(drop=True)
    models = products["series"] + rng.integers(10, 99, count).astype(str) + drawn(_LETTERS)
    return products.assign(model=models, colour=drawn(_COLOURS), price=products["price"] * rng.lognormal(0, 0.3, count))


def _shop(products: Any) -> Any:
    name = products["line"] + " " + products["feature"] + " " + products["kind"] + ", " + products["colour"]
    shop = products.assign(id=[f"S{row}" for row in range(len(products))], name=name + " (" + products["model"] + ")")
    return shop[["id", "name", "brand", "price"]].round(2)


def _market(products: Any, rng: np.random.Generator) -> Any:
    def sometimes(column: Any, share: float) -> Any:
        return (column + " ").where(rng.random(len(column)) < share, "")

    def misspelt(name: str) -> str:
        place = rng.integers(len(name) - 1)
        return name[:place] + name[place + 1] + name[place] + name[place + 2 :] if rng.random() < 0.2 else name

    title = sometimes(products["brand"].str.upper(), 0.8) + sometimes(products["model"].str.replace("-", ""), 0.7)
    title += (products["line"] + " " + products["kind"]).map(misspelt)
    details = (sometimes(products["colour"], 0.8) + sometimes(products["feature"], 0.7)).str.strip()
    cost = (products["price"] * rng.lognormal(0, 0.05, len(products))).where(rng.random(len(products)) < 0.7)
    market = products.assign(id=[f"M{row}" for row in range(len(products))], cost=cost, title=title, details=details)
    return market[["id", "cost", "title", "details"]].round(2)
