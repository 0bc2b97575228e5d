import numpy as np
import openpyxl
import pytest
from helpers import refusal, stock_of
from hypothesis import given
from hypothesis import strategies as st

import fe_harvest as fh
from fe_harvest.case.readers.tables import read_table

CLEAN = "age,mortality,weight,selectivity,abundance\n1,0.2,0.5,0.1,12000\n2,0.25,1.25,0.6,8000\n3,0.3,2,1,500\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": ("Forêt – données\n" + CLEAN).replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("12000", "12.000").replace("8000", "8 000").encode(),
    "title and blank rows": ("Weight at age, 2020\n\n" + CLEAN.replace("\n", "\n,,,,\n")).encode(),
    "letter case and units": CLEAN.replace("age", " AGE ").replace("weight", "Weight (kg)").encode(),
    "rows in another order": "\n".join(CLEAN.split()[i] for i in (0, 3, 1, 2)).encode(),
}


def stock_in(path, content=None):
    if content is not None:
        path.write_bytes(content)
    return stock_of(fh.Case(model="cohort", table=path))


def numbers(stock):
    return np.array([stock.ages, stock.mortality, stock.weight, stock.selectivity, stock.abundance]).T.tolist()


EXPECTED = [[float(cell) for cell in line.split(",")] for line in CLEAN.split()[1:]]


@pytest.mark.parametrize("how", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(how, tmp_path):
    assert numbers(stock_in(tmp_path / "t.csv", SAVED[how])) == EXPECTED


def test_xlsx_and_a_plus_group(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Stock")
    for row in (["A title"], [], CLEAN.split()[0].split(","), *EXPECTED[:2], ["3+", *EXPECTED[2][1:]]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    stock = stock_in(tmp_path / "t.xlsx")
    assert (numbers(stock), stock.plus_group) == (EXPECTED, True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("age;mortality;weight;selectivity\n1;1;1,250;1\n2;1;2,500;1\n", "decimals or thousands"),
        (CLEAN.replace("0.25", "0,25"), "line 3"),
        (CLEAN.replace("0.25", "n/a"), "'n/a' is not a number"),
        (CLEAN.replace("0.25", ""), "empty"),
        (CLEAN.replace("\n3,", "\n#DIV/0!,"), "'#DIV/0!' is not a number"),
        (CLEAN.replace("0.25", "-0.25"), "mortality at age 2"),
        (CLEAN.replace("\n3,", "\n5,"), "age 5 follows age 2"),
        (CLEAN.replace("weight", "wieght"), "Did you mean 'wieght'"),
        (CLEAN.replace("abundance", "Weight ").replace("weight", "WEIGHT"), "2 columns"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(text, words, tmp_path):
    assert words in refusal(stock_in, tmp_path / "t.csv", text.encode())


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5), st.sampled_from([",.", ";,", "\t.", "\t,"]))
def test_numbers_are_read_exactly_or_not_at_all(tmp_path_factory, values, style):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    path.write_text(f"age{style[0]}value\n" + "".join(f"1{style[0]}{repr(v).replace('.', style[1])}\n" for v in values))
    try:
        assert read_table(path, {"age", "value"}.__contains__).numbers("value").tolist() == values
    except fh.InputError as error:
        assert "decimals or thousands" in str(error)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_case_files_in_other_encodings(encoding, tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN)
    (tmp_path / "c.toml").write_text(
        'title = "Léman"\nmodel = "cohort"\ntable = ".\\\\t.csv"\n', encoding=encoding, newline="\r\n"
    )
    assert fh.steady(tmp_path / "c.toml").summary["title"] == "Léman"


@pytest.mark.slow
def test_measured_fields_act_like_their_formulas(tmp_path):
    (tmp_path / "depth.csv").write_text("x,y,depth\n0,0,1\n20,0,3\n0,2,1\n20,2,3\n")
    case = fh.load("coast", {"domain.rectangle": [[0, 0], [20, 2]], "domain.size": 2})
    measured = case.set({"fields.depth.file": tmp_path / "depth.csv", "species.v.diffusion": "depth"})
    assert fh.steady(measured).value == pytest.approx(
        fh.steady(case.set({"species.v.diffusion": "1 + x / 10"})).value, rel=1e-9
    )
    (tmp_path / "deaths.csv").write_text("Age;M\n0;0,05\n10+;0,25\n")
    pond = fh.load("pond-rate", {"age.cells": 40})
    measured = pond.set({"fields.M.file": tmp_path / "deaths.csv", "species.fish.mortality": "M"})
    assert fh.steady(measured).value == pytest.approx(fh.steady(pond).value, rel=1e-9)
