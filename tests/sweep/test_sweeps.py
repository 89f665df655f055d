import csv
import resource
import signal
import time
import tracemalloc

import numpy as np
import pytest
import pyvista

import nhcs_fem as nhcs
from tests.support import ROOT, nhcs_process, small_plate

PLATE = ROOT / "examples" / "plate_with_hole.toml"


def rows(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def sweep(problem, folder, **options):
    nhcs.run_sweep(problem, folder, progress=False, **options)
    return rows(folder)


def check_same(found, expected):
    assert [(row["index"], row["nu"], row["status"]) for row in found] == [
        (row["index"], row["nu"], "converged") for row in expected
    ]
    for column in ("max_abs", "max_von_mises", "reaction_top_y"):
        assert [float(row[column]) for row in found] == pytest.approx(
            [float(row[column]) for row in expected], rel=1e-5
        )


@pytest.mark.parametrize("trained", [False, True])
def test_each_row_is_the_summary_of_its_query(plate_model, tmp_path, trained):
    problem, solve = small_plate(probes={"waist": [1, 0.5]}), plate_model.solve
    found = sweep(
        problem, tmp_path, samples=40, seed=3, model=plate_model if trained else None, fields=True
    )
    for index in (0, 39):
        query = problem.sample(40, 3)[index]
        solution = solve(query) if trained else nhcs.solve(problem, query)
        assert {name: float(found[index][name]) for name in query} == query
        assert float(found[index]["max_von_mises"]) == pytest.approx(
            solution.field("von_mises").max(), rel=1e-5
        )
        waist = np.argmin(np.linalg.norm(problem.mesh.points - [1, 0.5, 0], axis=1))
        assert float(found[index]["probe_waist_x"]) == pytest.approx(
            solution.values[waist, 0], rel=1e-5
        )
    reader = pyvista.get_reader(tmp_path / "fields.pvd")
    reader.set_active_time_value(39)
    assert reader.read()[0]["displacement"][:, :2] == pytest.approx(solution.values, abs=1e-7)
    assert (tmp_path / "overview.png").stat().st_size > 10_000


TABLE = "nu,lift\n0.2,0.125\n0.3,1e-2\n"
TABLES = {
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
    "NumPy with commas in the header": b"# nu,lift\n0.2 0.125\n0.3 0.01\n",
    "dates": b"label,day,nu,lift\n20.12.2026,2026-12-20,0.200,0.125\n21.12.2026,12/21/2026,0.300,0.010\n",
    "numbered labels": b"label;nu;lift\n1.1;0,2;0,125\n1.2;0,3;0,01\n",
    "remarks of all kinds": b'nu,lift,why,#mass\n0.2,0.125,"see note(1),\nbelow",5\n0.3,0.01,2 holes,6\n',
}


@pytest.mark.parametrize("variant", TABLES)
def test_a_table_saved_another_way_gives_the_same_queries(tmp_path, variant):
    from nhcs_fem.sweep.plan import plan_from_table

    (tmp_path / "t.csv").write_bytes(TABLES[variant])
    assert [
        (q["nu"], q["lift"])
        for q in plan_from_table(small_plate().case, tmp_path / "t.csv").queries()
    ] == [
        (0.2, 0.125),
        (0.3, 0.01),
    ]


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
    (tmp_path / "t.csv").write_text(text, "cp1252")
    with pytest.raises(nhcs.InputError, match=cause):
        sweep(small_plate(), tmp_path / "out", table=tmp_path / "t.csv")
    assert not (tmp_path / "out").exists()


def test_a_row_that_is_commented_out_is_left_out_with_a_word(run, tmp_path):
    (tmp_path / "t.csv").write_text("case,nu\na,0.2\n# b,0.25\nc,0.3\n")
    status, _, err = run("sweep", PLATE, "--table", "t.csv", "-o", "out")
    assert (status, [row["nu"] for row in rows(tmp_path / "out")]) == (0, ["0.2", "0.3"])
    assert "Warning: t.csv, line 3 starts with #" in err


def test_a_table_is_read_in_about_its_own_size_of_memory(tmp_path):
    from nhcs_fem.sweep.plan import plan_from_table

    (tmp_path / "t.csv").write_text("nu,lift\n" + "0.2345678,0.1234567\n" * 40_000)
    problem = small_plate()
    tracemalloc.start()
    assert plan_from_table(problem.case, tmp_path / "t.csv").count == 40_000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * (tmp_path / "t.csv").stat().st_size


def test_numpy_integers_are_integers(tmp_path):
    given = sweep(
        small_plate(), tmp_path, samples=np.int64(3), seed=np.uint8(1), workers=np.int32(1)
    )
    assert given == sweep(small_plate(), tmp_path, samples=3, seed=1)


@pytest.mark.parametrize("trained", [False, True])
def test_a_failing_query_is_a_row_and_labels_stay_text(plate_model, tmp_path, trained):
    (tmp_path / "t.csv").write_text("label,nu\n=1+1,0.2\n@bad,0.7\n" + "plain,0.3\n" * 40)
    found = sweep(
        small_plate(), tmp_path, table=tmp_path / "t.csv", model=plate_model if trained else None
    )
    assert [(row["label"], row["status"]) for row in found[:3]] == [
        ("'=1+1", "converged"),
        ("'@bad", "bad input"),
        ("plain", "converged"),
    ]
    assert "below 0.5" in found[1]["message"]


def test_another_sweeps_folder_is_refused_and_left_alone(plate_model, tmp_path):
    before = sweep(small_plate(), tmp_path, samples=3)
    changes = [
        (small_plate(plane="strain"), {}, "plane was stress"),
        (small_plate(), {"seed": 1}, "seed 1"),
        (small_plate(), {"model": plate_model}, "model was none"),
    ]
    for problem, options, cause in changes:
        with pytest.raises(nhcs.InputError, match=cause):
            sweep(problem, tmp_path, samples=3, **options)
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(nhcs.InputError, match=r"no sweep\.json"):
        sweep(small_plate(), tmp_path, samples=3)
    assert rows(tmp_path) == before


@pytest.mark.parametrize("seed", range(3))
def test_a_table_cut_at_any_byte_resumes(tmp_path, seed):
    whole = sweep(small_plate(), tmp_path, samples=20)
    data = (tmp_path / "results.csv").read_bytes()
    (tmp_path / "results.csv").write_bytes(
        data[: np.random.default_rng(seed).integers(data.index(b"\n") + 1, len(data))]
    )
    check_same(sweep(small_plate(), tmp_path, samples=20), whole)


def wait_for_rows(folder, count):
    for _ in range(60_000):
        if (folder / "results.csv").exists() and (folder / "results.csv").read_bytes().count(
            b"\n"
        ) > count:
            return
        time.sleep(0.002)
    pytest.fail("the sweep made no progress")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return sweep(nhcs.load_case(PLATE), tmp_path_factory.mktemp("serial"), samples=1500)


def test_a_killed_sweep_resumes(serial, tmp_path):
    with nhcs_process("sweep", PLATE, "--samples", 1500, "-o", tmp_path, "--workers", 2) as process:
        wait_for_rows(tmp_path, np.random.default_rng(0).integers(50, 500))
        process.kill()
    assert (
        0
        < nhcs.run_sweep(
            nhcs.load_case(PLATE), tmp_path, samples=1500, workers=2, progress=False
        ).resumed
        < 1500
    )
    check_same(rows(tmp_path), serial)


def test_a_full_disk_leaves_whole_rows_and_the_sweep_resumes(serial, tmp_path):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    with nhcs_process(
        "sweep", PLATE, "--samples", 1500, "-o", tmp_path, preexec_fn=small_disk
    ) as process:
        assert "results so far are kept" in process.communicate()[1]
    assert process.returncode == 2
    check_same(kept := rows(tmp_path), serial[: len(kept)])
    assert kept
    check_same(sweep(nhcs.load_case(PLATE), tmp_path, samples=1500), serial)


def test_a_dask_cluster_gives_the_serial_results_though_a_worker_is_killed(
    serial, plate_model, tmp_path
):
    import os
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        victim, address = next(iter(client.run(os.getpid).values())), cluster.scheduler_address
        running = pool.submit(
            sweep, nhcs.load_case(PLATE), tmp_path / "a", samples=1500, scheduler=address
        )
        wait_for_rows(tmp_path / "a", 50)
        os.kill(victim, signal.SIGKILL)
        assert not running.done()
        check_same(running.result(), serial)
        trained = {"samples": 40, "model": plate_model}
        check_same(
            sweep(small_plate(), tmp_path / "b", scheduler=address, **trained),
            sweep(small_plate(), tmp_path / "c", **trained),
        )


def test_a_lost_scheduler_gives_one_message_and_a_sweep_that_resumes(
    serial, tmp_path, run, monkeypatch
):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        command = "sweep", PLATE, "--samples", 1500, "--scheduler", cluster.scheduler_address, "-o"
        process = nhcs_process(*command, tmp_path / "out")
        wait_for_rows(tmp_path / "out", 50)
    with process:
        lines = [
            line
            for line in process.communicate(timeout=120)[1].splitlines()
            if not line.startswith("Sweep")
        ]
    assert (process.returncode, len(lines)) == (1, 1), lines
    assert "was lost" in lines[0]
    check_same(sweep(nhcs.load_case(PLATE), tmp_path / "out", samples=1500), serial)
    monkeypatch.setattr("nhcs_fem.utils.executors.CONNECT_SECONDS", 0.5)
    assert run(*command, "never")[0] == 2
    assert not (tmp_path / "never").exists()
