import csv
import html
import io
import re

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import bayesddc as bd

WORDS = st.text("ab1 &%<>=+-@_*`|\\[](){}#$^~!:.\"',", min_size=1, max_size=12).filter(str.strip)


@pytest.fixture(scope="module")
def estimate(machines):
    return bd.maximize(*machines)


def test_results_stand_side_by_side_with_their_own_numbers(machine_fit, estimate, tmp_path):
    made = bd.table({"Bayes": machine_fit, "ML": estimate}, digits=2)
    mean, best = machine_fit.draws()["price"].mean(), estimate.estimates["price"]
    assert f"price & ${mean:.2f}$ & ${best:.2f}$ \\\\" in made.to_latex()
    assert f"| price | {mean:.2f} | {best:.2f} |" in made.to_markdown()
    made.save(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert (float(row["Bayes estimate"]), float(row["ML estimate"])) == pytest.approx((mean, best))
    with pytest.raises(bd.InputError, match=".tex, .md or .csv"):
        made.save(tmp_path / "t.xlsx")


def test_latex_shows_special_characters_as_they_are(estimate):
    text = bd.table({"a&b": estimate}, title="5% <b>", labels={"price": "[x]_$"}).to_latex()
    assert r"\caption{5\% \textless{}b\textgreater{}}" in text
    assert r"& a\&b \\" in text
    assert r"{[}x{]}\_\$ &" in text


@given(WORDS)
@example("=1+1")
@example("<b>a&b</b>")
@example("[a](b)")
def test_any_label_stays_text_in_markdown_and_in_a_spreadsheet(estimate, words):
    made = bd.table({words: estimate}, title=words, labels={"price": words})
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(made.to_markdown())
    cells = re.findall(r"<t[hd](?: [^>]*)?>(.*?)</t[hd]>", page)
    assert [html.unescape(cell) for cell in cells[1:3]] == [" ".join(words.split())] * 2
    assert set(re.findall(r"<(\w+)", page)) == {"p", "table", "thead", "tbody", "tr", "th", "td"}
    head, first, _ = csv.reader(io.StringIO(made.to_csv()))
    assert first[0] in (words, f"'{words}")
    assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in [*head, first[0]])
