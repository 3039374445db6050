"""Families of pretrained models, each as a tiny local model with random weights, against the library used by hand."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

from sspch_dist import SemiPairedHasher, SspchError, embed
from sspch_dist.embedding import hub

pytestmark = pytest.mark.embed
TEXTS = [f"{word} {other}" for word in "abcdef" for other in "abcdef"]
STAGES = {"hidden_sizes": [8, 8, 8, 16], "depths": [1, 1, 1, 1]}
LAYER = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
PATCHES = LAYER | {"image_size": 64, "patch_size": 16}
FAMILIES = {  # the settings, and the summary of the last hidden state
    "segformer": (STAGES | {"num_attention_heads": [1, 1, 1, 1]}, lambda states: states.mean(dim=(2, 3))),
    "poolformer": (STAGES, lambda states: states.mean(dim=(2, 3))),
    "pvt_v2": (STAGES | {"num_attention_heads": [1, 1, 1, 1]}, lambda states: states.mean(dim=(2, 3))),
    "glpn": (STAGES | {"num_attention_heads": [1, 1, 1, 1]}, lambda states: states.mean(dim=(2, 3))),
    "cvt": ({"embed_dim": [8, 8, 16], "num_heads": [1, 1, 1], "depth": [1, 2, 3]}, lambda s: s.mean(dim=(2, 3))),
    "swiftformer": ({"embed_dims": [8, 8, 8, 16], "depths": [1, 1, 1, 1]}, lambda states: states.mean(dim=(2, 3))),
    "ijepa": (PATCHES, lambda states: states.mean(dim=1)),
    "vit_mae": (PATCHES, lambda states: states[:, 0]),
    "vit_msn": (PATCHES, lambda states: states[:, 0]),
}


def image_model(folder, family, settings):
    from transformers import AutoConfig, AutoModel

    model = AutoModel.from_config(AutoConfig.for_model(family, **settings)).eval()
    model.save_pretrained(folder)
    processor = {
        "image_processor_type": "ViTImageProcessor",
        "size": {"height": 64, "width": 64},
        "do_normalize": False,
    }
    (folder / "preprocessor_config.json").write_text(json.dumps(processor))
    return model


@pytest.fixture
def pixels(tmp_path):
    (tmp_path / "photos").mkdir()
    levels = np.random.default_rng(0).integers(256, size=(3, 64, 64, 3), dtype=np.uint8)
    for number, photo in enumerate(levels):
        Image.fromarray(photo).save(tmp_path / f"photos/{number}.png")
    return levels.transpose(0, 3, 1, 2) / np.float32(255)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_photos_vector_sums_up_the_whole_picture(family, pixels, tmp_path):
    import torch

    settings, summary = FAMILIES[family]
    model = image_model(tmp_path / "model", family, settings)
    model.config.mask_ratio = 0.0
    embed(tmp_path / "photos", tmp_path / "out", model=tmp_path / "model")
    with torch.inference_mode():
        expected = summary(model(pixel_values=torch.from_numpy(pixels)).last_hidden_state).numpy()
    np.testing.assert_allclose(zarr.open_array(tmp_path / "out/vectors"), expected, atol=1e-4 * abs(expected).max())
    encoder = hub.fetch("image", str(tmp_path / "model")).encoder
    if family != "vit_msn":
        with pytest.raises(SspchError, match="pooling that does not suit it"):
            hub.fetch_again(replace(encoder, pooling=None))  # as version 1 of the format records it


def test_a_family_without_a_summary_is_refused_by_name(pixels, tmp_path):
    image_model(tmp_path / "model", "swin2sr", {"embed_dim": 8, "depths": [1], "num_heads": [1]})
    with pytest.raises(SspchError, match="swin2sr model has no pooled output"):
        embed(tmp_path / "photos", tmp_path / "out", model=tmp_path / "model")


@pytest.fixture
def text_model(tmp_path, monkeypatch):
    from transformers import BertConfig, BertModel, BertTokenizer

    monkeypatch.chdir(tmp_path)
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdef:", "query", "passage"]
    BertModel(BertConfig(vocab_size=len(words), **LAYER), add_pooling_layer=False).save_pretrained("model")
    BertTokenizer({word: number for number, word in enumerate(words)}).save_pretrained("model")
    Path("texts.txt").write_text("\n".join(TEXTS))
    return tmp_path / "model"


def by_hand(folder, texts):
    import torch
    from transformers import AutoModel, AutoTokenizer

    model, tokens = AutoModel.from_pretrained(folder, dtype=torch.float32), AutoTokenizer.from_pretrained(folder)
    with torch.inference_mode():
        return model(**tokens(texts, return_tensors="pt")).last_hidden_state.mean(dim=1).numpy()


def test_a_text_model_is_whole_and_runs_in_float32(text_model):
    from safetensors.torch import load_file, save_file

    weights, config = load_file(text_model / "model.safetensors"), json.loads((text_model / "config.json").read_text())
    (text_model / "config.json").write_text(json.dumps(config | {"dtype": "bfloat16"}))
    save_file({name: value.bfloat16() for name, value in weights.items()}, text_model / "model.safetensors")
    embed("texts.txt", "out", model=text_model)
    np.testing.assert_allclose(zarr.open_array("out/vectors"), by_hand(text_model, TEXTS), atol=1e-5)
    del weights["encoder.layer.0.output.dense.weight"]
    save_file(weights, text_model / "model.safetensors")
    with pytest.raises(SspchError, match=r"lack the weights encoder\.layer\.0\.output\.dense\.weight"):
        embed("texts.txt", "other", model=text_model)


@pytest.mark.parametrize("source", ["declared", "by name", "given"])
def test_documents_and_queries_get_their_prompts(source, text_model, sspch):
    from sentence_transformers import SentenceTransformer

    folder, flags = text_model, ()
    if source == "declared":
        SentenceTransformer("model", prompts={"query": "query: ", "passage": "passage: "}).save(folder := "declared")
    elif source == "by name":
        folder = shutil.copytree(text_model, "e5-small-v2")
    else:
        flags = ("--query-prompt", "query: ", "--document-prompt", "passage: ")
    embedding = ("embed", "texts.txt", "--model", folder, "--workers", 0, "-o")
    sspch(*embedding, "out", *flags).succeeded()
    documents = by_hand(text_model, [f"passage: {text}" for text in TEXTS])
    np.testing.assert_allclose(zarr.open_array("out/vectors"), documents, atol=1e-5)
    sspch("train", "--view", "a=out", "--view", "b=out", "-o", "m", "--method", "cca", "--bits", 8).succeeded()
    query = SemiPairedHasher.load("m").embed("a b", "a")
    np.testing.assert_allclose(query, by_hand(text_model, ["query: a b"]), atol=1e-5)

    assert (
        sspch(*embedding, "bare", "--query-prompt", "", "--document-prompt", "", "--json").json["format_version"] == 1
    )
    sspch("encode", "m", "bare", "--view", "a", "-o", "codes").refused("--document-prompt 'passage: '")
    sspch("train", "--view", "a=bare", "--view", "b=bare", "-o", "old", "--method", "cca", "--bits", 8).succeeded()
    np.testing.assert_allclose(SemiPairedHasher.load("old").embed("a b", "a"), by_hand(text_model, ["a b"]), atol=1e-5)


def test_only_e5_models_that_use_those_prompts_get_them():
    names = (
        "intfloat/e5-large-v2",
        "intfloat/multilingual-e5-base",
        "intfloat/multilingual-e5-large-instruct",
        "one5-base",
    )
    assert [bool(hub.family_prompts(name, {}, None, None)) for name in names] == [True, True, False, False]


def test_the_download_has_every_file_that_a_tokeniser_reads(text_model, monkeypatch):
    import transformers
    from huggingface_hub.utils import filter_repo_objects

    sources = Path(transformers.__file__).parent.glob("models/*/tokenization*.py")
    listings = (listing for path in sources for listing in re.findall(r"VOCAB_FILES_NAMES = {[^}]*}", path.read_text()))
    needed = {name for listing in listings for name in re.findall(r': "([^"]+)"', listing)} | {"chat_template.jinja"}
    taken = set()

    def download(_name, allow_patterns, ignore_patterns, **_):
        offered = [*needed, "pytorch_model.bin", "own.py", "onnx/config.json"]
        taken.update(filter_repo_objects(offered, allow_patterns=allow_patterns, ignore_patterns=ignore_patterns))
        return str(text_model)

    monkeypatch.setattr("huggingface_hub.snapshot_download", download)
    before = hub.fetch("text", "some/model").encoder
    assert "bpe.codes" in needed and taken == needed
    encoders = [(text_model / "bpe.codes").write_text(codes) and hub.fetch("text", "model").encoder for codes in "ab"]
    assert before.agrees_with(encoders[0]) and not encoders[0].agrees_with(encoders[1])
