"""Reading a sweep's queries from a CSV file.

A sweep solves many queries, each one set of values for the problem's parameters.
"""

import tracemalloc

import pytest

import nhcs_fem as nhcs
from nhcs_fem.sweep.plan import plan_from_table
from tests.support import small_plate
from tests.sweep.helpers import PLATE_CASE, read_rows, sweep_rows

TABLE = "nu,lift\n0.2,0.125\n0.3,1e-2\n"
# The same two queries, as other programs and locales save them.
TABLE_VARIANTS = {
    **{encoding: TABLE.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16")},
    "semicolons": TABLE.replace(",", ";").replace(".", ",").encode(),
    "tabs": TABLE.replace(",", "\t").replace("\n", "\r\n").encode(),
    "quoted commas": b'"nu","lift"\n"0,2","0,125"\n"0,3","0,01"\n',
    "remarks": b"# nu,lift,Remarks\n0.2,0.125,as built\n# the next is new\n0.3,0.01,\n",
    "title": "Série 2,\n\n NU , Lift,\n0.2,0.125,\n,,\n0.3,0.01,\n\n".encode("cp1252"),
    "pandas": b",nu,lift\n0,0.2,0.125\n1,0.3,0.01\n",
    "pandas twice": b",Unnamed: 0,nu,lift\n0,0,0.2,0.125\n1,1,0.3,0.01\n",
    "R": b'"","nu","lift"\n"1",0.2,0.125\n"2",0.3,0.01\n',
    "R's table": b'"nu" "lift"\n"1" 0.2 0.125\n"2" 0.3 0.01\n',
    "NumPy": b"# nu lift\n2.0e-01 1.25e-01\n3.0e-01 1.0e-02\n",
    "NumPy with a short remark": b"# nu lift\n0.2 0.125\n0.3 0.01\n# done\n",
    "NumPy with commas in the header": b"# nu,lift\n0.2 0.125\n0.3 0.01\n",
    "dates": (
        b"label,day,nu,lift\n20.12.2026,2026-12-20,0.200,0.125\n21.12.2026,12/21/2026,0.300,0.010\n"
    ),
    "numbered labels": b"label;nu;lift\n1.1;0,2;0,125\n1.2;0,3;0,01\n",
    "remarks of all kinds": (
        b'nu,lift,why,#mass\n0.2,0.125,"see note(1),\nbelow",5\n0.3,0.01,2 holes,6\n'
    ),
}


@pytest.mark.parametrize("variant", TABLE_VARIANTS)
def test_a_table_saved_another_way_gives_the_same_queries(tmp_path, variant):
    table = tmp_path / "t.csv"
    table.write_bytes(TABLE_VARIANTS[variant])
    queries = plan_from_table(small_plate().case, table).queries()
    assert [(query["nu"], query["lift"]) for query in queries] == [(0.2, 0.125), (0.3, 0.01)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TABLE + "0.2,abc\n", "line 4, column lift"),
        (TABLE + "0.2\n", "line 4, column lift: the cell is empty"),
        (TABLE + "0,2,0,1\n", "line 4: a value stands in no named column"),
        (TABLE + "0.2,nan\n", "line 4"),
        ("nu,lfit\n1,2\n", 'column "lfit"'),
        (TABLE + "#DIV/0!,1\n", "line 4, column nu"),
        ("label,nu\na,1\nb,2\nTotal,3\n", "totals"),
        ("label,nu\nÍóðó,1\n", "encoding is unclear"),
        ("nu,NU\n1,2\n", "twice"),
        ("E;nu\n7.000;0\n", "thousands"),
        ("nu,lift [mm]\n1,2\n", r'column "lift \[mm\]"'),
        ("nu,mass\n1,5 kg\n", "start its title with #"),
        ('nu,why\n1,ok\n2,"\n3,"\n4,new\n', "line 3: a quote"),
        ("case,nu\na,1\nb,2\nTotal,3\n", "totals"),
        ("case,nu\na,1\nb,2\nMean,1.5\n", "totals"),
        ("nu,lift\n", "no rows"),
        ("", "no header"),
    ],
)
def test_a_bad_table_is_refused_before_any_work(tmp_path, text, cause):
    table = tmp_path / "t.csv"
    table.write_text(text, "cp1252")
    with pytest.raises(nhcs.InputError, match=cause):
        sweep_rows(small_plate(), tmp_path / "out", table=table)
    assert not (tmp_path / "out").exists()


def test_a_row_that_is_commented_out_is_skipped_with_a_warning(run, tmp_path):
    (tmp_path / "t.csv").write_text("case,nu\na,0.2\n# b,0.25\nc,0.3\n")
    status, _, stderr = run("sweep", PLATE_CASE, "--table", "t.csv", "-o", "out")
    assert status == 0
    assert [row["nu"] for row in read_rows(tmp_path / "out")] == ["0.2", "0.3"]
    assert "Warning: t.csv, line 3 starts with #" in stderr


def test_reading_a_table_takes_under_five_times_its_size_in_memory(tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("nu,lift\n" + "0.2345678,0.1234567\n" * 40_000)
    problem = small_plate()
    tracemalloc.start()
    assert plan_from_table(problem.case, table).count == 40_000
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 5 * table.stat().st_size
