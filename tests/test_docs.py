import re
from decimal import Decimal
from pathlib import Path

import pytest
from examples import slow_if

import bayesgp as bgp

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text(encoding="utf-8")
]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def read_output(text):
    """Its words and its numbers. A fit's own errors and its work move with any change to an engine, and are ignored."""
    text = re.sub(r"^(Converged|Approximation error).*", r"\1", text, flags=re.MULTILINE)
    return "".join(NUMBER.sub("#", text).split()), [Decimal(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", slow_if(lambda page: page.name != "README.md", PAGES), ids=lambda page: page.name)
@pytest.mark.usefixtures("optimised")
def test_the_code_on_a_page_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
        exec(code, names)
        (words, numbers), (shown_words, shown_numbers) = read_output(capsys.readouterr().out), read_output(shown)
        assert words == shown_words
        for number, wanted in zip(numbers, shown_numbers, strict=True):
            last_digit = 10.0 ** wanted.as_tuple().exponent
            assert float(number) == pytest.approx(float(wanted), rel=0.1, abs=1.5 * last_digit), shown


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_links_to_sections_find_their_headings():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target, section in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8")):
            text = (page.parent / target if target else page).read_text(encoding="utf-8")
            headings = [re.sub(r"[^\w -]", "", line.lower()) for line in re.findall(r"^#+ (.*)", text, re.MULTILINE)]
            assert section in [line.replace(" ", "-") for line in headings], f"{page.name} links to {target}#{section}"


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert set(re.findall(r"^::: bayesgp\.(\w+)$", text, re.MULTILINE)) == {*bgp.__all__, "plot", "sklearn"}
