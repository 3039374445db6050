"""The page of links, in a real browser: `make test-embed`."""

import shutil

import pandas as pd
import pytest
from PIL import Image

from sspch_dist import catalogues, embed

pytestmark = pytest.mark.embed
SCRIPT = "</dd></script><script>document.title='ran'</script><img src=x onerror=document.title='ran'>"
ODD_IDS = ['=1+1,"x"', "007", f"{SCRIPT}é"]


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()


def saved(page, path):
    with page.expect_download() as download:
        page.click("button")
    download.value.save_as(path)


def test_marks_are_saved_and_obeyed_and_text_stays_text(page, sspch, tmp_path):
    shop, market, truth = catalogues.make(300)
    odd = shop.index[shop["id"].isin(truth["first_id"])][:3]
    shop.loc[odd, "id"], shop.loc[odd[0], "brand"] = ODD_IDS, SCRIPT
    shop.rename(columns={"brand": "<b>brand"}).to_csv("shop.csv", index=False), market.to_csv("market.csv", index=False)
    command, requests = ("match", "shop.csv", "market.csv", "--overwrite", "--json"), []
    n_links = sspch(*command, "-o", "links.html").json["links"]
    (tmp_path / "bare.html").write_text(
        (tmp_path / "links.html").read_text().replace("Content-Security-Policy", "none")
    )
    page.on("request", lambda request: requests.append(request.url))
    for name, width in (("bare.html", 360), ("links.html", 1280)):
        page.set_viewport_size({"width": width, "height": 700})
        page.goto((tmp_path / name).as_uri())
        assert (
            page.title() == "Review links"
            and SCRIPT in page.inner_text("body")
            and "<b>brand" in page.inner_text("body")
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= width and not page.query_selector("img")
    assert page.locator("#linked li").count() == n_links and page.locator("#doubtful li").count() > 0
    for name, word in zip(ODD_IDS, ("Right", "Wrong", "Right"), strict=True):
        page.locator("li").filter(has=page.get_by_text(name, exact=True)).get_by_label(word).check()
    assert page.inner_text("output") == "3 marked"
    saved(page, "first.csv")
    sspch(*command, "-o", "again.html", "--pairs", "first.csv").succeeded()
    page.goto((tmp_path / "again.html").as_uri())
    page.locator("#doubtful li").last.get_by_label("Right").check()
    saved(page, "second.csv")
    marks = pd.read_csv("second.csv", dtype=str)
    assert sorted(marks["match"]) == ["0", "1", "1", "1"] and '\'=1+1,"x"' in set(marks["first_id"])
    sspch(*command, "-o", "links.parquet", "--pairs", "second.csv").succeeded()
    links = pd.read_parquet("links.parquet")
    known, denied = links[links["probability"] == 1], marks[marks["match"] == "0"]["second_id"].item()
    assert len(known) == 3 and set(known["first_id"]) > {ODD_IDS[0], ODD_IDS[2]}
    assert not ((links["first_id"] == "007") & (links["second_id"] == denied)).any()
    assert all(url.endswith(".html") for url in requests if url.startswith(("http", "file")))


def test_photos_stand_side_by_side(page, sspch, tmp_path):
    for folder, width in (("a", 64), ("b", 48)):
        (tmp_path / folder).mkdir()
        for i, colour in enumerate(("red", "green", "blue", "yellow", "black", "white")):
            Image.new("RGB", (width, 48), colour).save(f"{folder}/{folder}{i}.png")
        embed(folder, f"{folder}.zarr")
    sspch("match", "a.zarr", "b.zarr", "-o", "links.html", "--precision", 0).succeeded()
    page.goto((tmp_path / "links.html").as_uri())
    assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [64, 48] * 6
