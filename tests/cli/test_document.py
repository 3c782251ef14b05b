"""From bytes to tables."""

import pytest

from spdefenics import InputError
from spdefenics.cli.document import read_document


@pytest.mark.parametrize("quote", ['"', "'", '"""', ""])
def test_dots_in_a_value_or_a_comment_are_no_deep_key(quote, tmp_path):
    terms, path = "-".join(["0.1"] * 40), tmp_path / "long.toml"
    path.write_text(f"# {'a.' * 40}\nf = {quote}{terms}{quote}\n")
    assert read_document(path) == {"f": terms}


@pytest.mark.parametrize("part", ["a", '"a"', "'a.b'"])
def test_a_deep_key_is_refused(part, tmp_path):
    (path := tmp_path / "deep.toml").write_text('x = """a""""\n' + ".".join([part] * 40) + " = 1\n")
    with pytest.raises(InputError, match="nested too deeply"):
        read_document(path)


@pytest.mark.parametrize("text", ["−1", "∂u/∂t = Δu", "€ ∂", "é −", "温度", "😀 −"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unicode_is_never_taken_for_a_code_page(text, encoding, tmp_path):
    (path := tmp_path / "signs.toml").write_text(f'a = "{text}"\n', encoding=encoding)
    assert read_document(path) == {"a": text}


@pytest.mark.parametrize("text", ["```toml\nT = 2\n```\n", "```\nT = 2\n```", "T = 2\r\n\x1a"])
def test_a_code_fence_and_a_final_ctrl_z_are_ignored(text, tmp_path):
    (path := tmp_path / "pasted.toml").write_bytes(text.encode())
    assert read_document(path) == {"T": 2}
