"""One invented stock, written in each of the ways that assessments are published."""

import numpy as np
import openpyxl
import pytest
from helpers import refusal, stock_of
from hypothesis import given, settings
from hypothesis import strategies as st

import fe_harvest as fh
from fe_harvest.case.readers.lowestoft import read_lowestoft
from fe_harvest.runtime import journal

YEARS, AGES = np.arange(2017, 2023), np.arange(1, 5)
TREND = 1 + 0.1 * np.arange(6)[:, None]
F, M = TREND * [0.05, 0.2, 0.4, 0.35], 0 * TREND + [0.4, 0.3, 0.2, 0.2]
WEIGHT, MATURE, LANDED = TREND * [0.1, 0.5, 1.1, 1.8], 0 * TREND + [0, 0.3, 0.8, 1], 0 * TREND + [0.2, 0.6, 1, 1]
NUMBERS = np.empty((7, 4))
NUMBERS[0], NUMBERS[:, 0] = [9000, 5000, 2000, 1500], 9000
for year, survival in enumerate(np.exp(-F - M)):
    NUMBERS[year + 1, 1:] = (NUMBERS[year] * survival)[:-1]
    NUMBERS[year + 1, -1] += NUMBERS[year, -1] * survival[-1]
CATCH = NUMBERS[:-1] * F / (F + M) * (1 - np.exp(-F - M))
FILES = {"nm": M, "sw": WEIGHT, "cw": 1.2 * WEIGHT, "mo": MATURE, "lf": LANDED, "cn": CATCH}


def lines(rows, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def lowestoft(values, code=2, title="Invented"):
    return f"{title}\n1 {code}\n2017 2022\n1 4\n1\n{lines(values)}"


def with_gap(values, year, age, gap):
    cells = values.astype(object)
    cells[year, age] = gap
    return cells


BY_YEAR = [[year, *row] for year, row in zip(YEARS, F, strict=True)]
BY_AGE = [[age, *row] for age, row in zip(AGES, F.T, strict=True)]
LONG = [[year, age, F[i, j]] for j, age in enumerate(AGES) for i, year in enumerate(YEARS)]


@pytest.fixture
def folder(tmp_path):
    for name, values in FILES.items():
        (tmp_path / f"{name}.dat").write_text(lowestoft(values))
    (tmp_path / "f_at_age.csv").write_text(lines([["year", *AGES], *BY_YEAR], ","))
    return tmp_path


def read(at_age=None, **assessment):
    with journal.recording(journal.Journal()) as book:
        stock = stock_of(fh.Case(model="cohort", assessment=assessment, at_age=at_age or {}))
    return stock, " ".join(book.notes)


def assert_is_the_stock(stock):
    pattern = F[3:].mean(axis=0) / F[3:].mean()
    assert stock.selectivity == pytest.approx(pattern * LANDED[0])
    assert stock.discard_selectivity == pytest.approx(pattern * (1 - LANDED[0]))
    assert np.array([stock.weight, stock.catch_weight]) == pytest.approx(np.outer([1, 1.2], WEIGHT[4]))
    assert np.array([stock.mortality, stock.maturity, stock.abundance]) == pytest.approx(
        np.array([M[0], MATURE[0], NUMBERS[-1]])
    )


F_TABLES = {
    "write.csv": lines([['""', *(f'"{age}"' for age in AGES)], *BY_YEAR], ","),
    "write.csv2": lines([['""', "X1", "X2", "X3", "X4."], *BY_YEAR], ";").replace("0.", "0,"),
    "write.table": lines([[f'"{age}"' for age in AGES], *BY_YEAR]),
    "numbered rows": lines([["", "Year", *AGES], *([i, *row] for i, row in enumerate(BY_YEAR, 1))], ","),
    "ages in rows": lines([["age", *YEARS], *BY_AGE], ","),
    "ages in rows from R": lines([["", *(f"X{year}" for year in YEARS)], *BY_AGE, ["Fbar 2-3", *F[:, 1]]], ","),
    "an Fbar column": lines([["Year", 1, 2, 3, "4+", "Fbar(2-4)"], *([*row, 0.3] for row in BY_YEAR)], ","),
    "Fbar2.4 and +gp": lines([["Year", "Age 1", "Age 2", "Age 3", "+gp", "Fbar2.4"], *([*r, 1] for r in BY_YEAR)], ","),
    "a title, newest first": "F at ages 1 to 4\n" + lines([["Year\\Age", *AGES], *BY_YEAR[::-1]], "\t"),
    "years with a thousands mark": lines([["age", *(f"2.0{year % 100}" for year in YEARS)], *BY_AGE], ";"),
    "long": lines([["Year", "Age", "F"], *LONG], ","),
    "an FLQuant": lines([["year", "age", "data", "unit", "iter"], *([*row, "unique", 1] for row in LONG)], ","),
    "an empty last year": lines([["year", *AGES], *BY_YEAR, [2023, *["NA"] * 4]], ","),
}


@pytest.mark.parametrize("how", F_TABLES)
def test_tables_of_f(how, folder):
    (folder / "f_at_age.csv").write_text(F_TABLES[how])
    assert_is_the_stock(read(folder=folder)[0])


def test_f_in_a_spreadsheet(folder):
    book = openpyxl.Workbook()
    for row in ([None, *YEARS], *BY_AGE):
        book.active.append(row)
    book.save(folder / "f.xlsx")
    assert_is_the_stock(read(folder=folder, files={"fishing_mortality": "f.xlsx"})[0])


READ = {
    "an extra row": ("sw", lowestoft([*WEIGHT, [9] * 4]), "more rows"),
    "an extra column": ("sw", lowestoft(np.column_stack([WEIGHT, TREND])), "more columns"),
    "a column of years": ("sw", lowestoft(np.column_stack([YEARS, WEIGHT])), "after the year"),
    "wrapped rows and an extra one": ("sw", lowestoft([*WEIGHT.reshape(-1, 2), [9, 9], [9, 9]]), "more rows"),
    "remarks": ("sw", lowestoft(WEIGHT).replace("1 4\n", "1 4 ages\n") + "From the 2023 report\n", ""),
    "no title": ("sw", lowestoft(WEIGHT, title=""), ""),
    "NA in an unused year": ("cn", lowestoft(with_gap(CATCH, 0, 3, "NA")), ""),
    "landed numbers": ("lf", lowestoft(LANDED * CATCH), "holds landed numbers"),
    "a missing last catch": ("cn", lowestoft(with_gap(CATCH, 5, 2, -1)), "age 3 in 2022"),
    "a missing count of recruits": ("cn", lowestoft(with_gap(CATCH, 5, 0, "NA")), "age 1 in 2022"),
    "a missing share": ("mo", lowestoft(with_gap(MATURE, 4, 1, -99)), "(-99)"),
    "a mortality of 9999": ("nm", lowestoft(with_gap(M, 4, 1, 9999)), "(9999)"),
    **{
        f"a weight of {gap}": ("cw", lowestoft(with_gap(1.2 * WEIGHT, 4, 2, gap)), "age 3 in 2021")
        for gap in (0, -1, -99, -9999, "NA", "NaN", "#N/A")
    },
}


@pytest.mark.parametrize("how", READ)
def test_lowestoft_files_as_published(how, folder):
    name, text, words = READ[how]
    (folder / f"{name}.dat").write_text(text)
    stock, notes = read(folder=folder)
    assert_is_the_stock(stock)
    assert words in notes


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("cw.dat", lowestoft(with_gap(WEIGHT, slice(3, 6), 2, 0)), "only missing values or zeros for age 3"),
        ("nm.dat", lowestoft(with_gap(M, slice(3, 6), 0, -1)), "only missing values for age 1"),
        ("sw.dat", lowestoft(WEIGHT[:5]), "should hold 6 × 4"),
        ("sw.dat", lowestoft([[*WEIGHT[0], 1], *WEIGHT[1:]]), "row 1 has 5"),
        ("sw.dat", lowestoft([[*WEIGHT[0], 1], WEIGHT[1, :3], *WEIGHT[2:]]), "row 1 has 5"),
        ("sw.dat", lowestoft(WEIGHT.T), "a line for each age"),
        ("sw.dat", lowestoft(with_gap(WEIGHT, 1, 1, "O.5")), "line 7: 'O.5'"),
        ("lf.dat", lowestoft(100 * LANDED), "neither shares"),
        ("lf.dat", lowestoft(1000 * CATCH), "neither shares"),
        ("f_at_age.csv", lines([["year", "age", "f"], *LONG, LONG[0]], ","), "2 values for age 1 in 2017"),
        ("f_at_age.csv", lines([["year", "", 2, 3, 4], *BY_YEAR], ","), "column 2 has values"),
        ("f_at_age.csv", lines([["year", 1, 2, 3, 3.5], *BY_YEAR], ","), "'3.5' is not a whole age"),
    ],
    ids=lambda value: value[:24].split("\n")[0],
)
def test_doubtful_files_are_refused(name, text, words, folder):
    (folder / name).write_text(text)
    assert words in refusal(read, folder=folder)


def test_an_age_without_a_weight_may_be_unused_or_given(folder):
    (folder / "sw.dat").write_text(lowestoft(with_gap(WEIGHT, slice(None), 0, 0)))
    assert read(folder=folder)[0].weight == pytest.approx([0, *WEIGHT[4, 1:]])
    (folder / "cw.dat").write_text(lowestoft(with_gap(WEIGHT, slice(None), 3, 0)))
    assert read({"catch_weight": [1, 2, 3, 4]}, folder=folder)[0].catch_weight == pytest.approx([1, 2, 3, 4])


def test_an_index_file(tmp_path):
    coded = {2: LANDED * CATCH, 22: (1 - LANDED) * CATCH, 3: 1.2 * WEIGHT, 4: WEIGHT, 5: M, 6: MATURE}
    for code, values in coded.items():
        (tmp_path / f"s{code}.txt").write_text(lowestoft(values, code))
    (tmp_path / "fleet.txt").write_text("Tuning\n101\nSurvey\n")
    names = [f".\\S{code}.TXT" for code in coded]
    (index := tmp_path / "stock.idx").write_text("\n".join(["Invented", "1", *names, "****", "fleet.txt", "f.txt"]))
    assert "assessment.files.fishing_mortality" in refusal(read, file=index)
    (tmp_path / "f.txt").write_text(lowestoft(F))
    assert "both claim to hold" in refusal(read, file=index)
    assert_is_the_stock(read(file=index, files={"fishing_mortality": "f.txt"})[0])
    (tmp_path / "f.txt").write_text(lowestoft(F, title="Invented - harvest (units : f )"))
    assert_is_the_stock(read(file=index)[0])


def test_flrs_table_of_a_stock(tmp_path):
    slots = {"harvest": F, "m": M, "stock.wt": WEIGHT, "mat": MATURE, "catch.wt": WEIGHT, "landings.wt": 1.2 * WEIGHT}
    slots |= {"catch.n": CATCH, "landings.n": LANDED * CATCH, "stock.n": NUMBERS[:-1], "m.spwn": np.full(F.shape, "NA")}
    rows = [["catch", "all", year, "unique", "all", "unique", 1, 1234] for year in YEARS]
    for slot, values in slots.items():
        rows += [[slot, AGES[j], YEARS[i], "unique", "all", "unique", 1, v] for (i, j), v in np.ndenumerate(values)]
    head = ["", "slot", "age", "year", "unit", "season", "area", "iter", "data"]
    (file := tmp_path / "stock.csv").write_text(lines([head, *([i, *row] for i, row in enumerate(rows))], ","))
    assert_is_the_stock(read(file=file)[0])
    file.write_text(file.read_text() + "0,m,1,2020,unique,2,unique,1,0.1\n")
    assert "several values of 'season'" in refusal(read, file=file)


@settings(max_examples=60)
@given(st.lists(st.lists(st.sampled_from(["1", "2.5", "NA", "-1", "x", "2017"]), max_size=6), max_size=9))
def test_a_lowestoft_file_is_read_in_order_or_refused(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "any.dat"
    path.write_text(f"Title\n1 2\n2000 2001\n1 2\n1\n{lines(rows)}")
    try:
        values = read_lowestoft(path).values
    except fh.InputError:
        return
    first = next(row for row in rows if row)[0]
    assert values.shape == (2, 2)
    assert values[0, 0] == pytest.approx(float(first.replace("NA", "nan")), nan_ok=True)
