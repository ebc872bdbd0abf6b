"""The deblur command, as its users run it."""

import functools
import json
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
import torch
from _benchmarks.photos import degraded, photograph, shake
from helpers import RUN, save
from PIL import Image
from skimage import io, metrics

from torchvip import imaging
from torchvip._core import chosen_device
from torchvip.imaging import kernels
from torchvip_deblur.cli import main

SHARP = photograph("astronaut", zoom=0.125)
BLURRED = degraded(SHARP, kernels.gaussian(1), 0.005, "open")
KNOWN = ["--restore", "--blur", "gaussian:1", "--prior", "tv"]


@pytest.fixture(autouse=True)
def in_a_folder_with_two_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("sharp.png", SHARP)
    save("blurred.png", BLURRED)


@pytest.fixture
def run(capsys):
    def command(*arguments, status=0):
        found = main([*arguments, "--json"])
        output, command.errors = capsys.readouterr()
        assert found == status, command.errors
        return [json.loads(line) for line in output.splitlines()]

    return command


def gain(record):
    return record["restored"]["psnr"] - record["degraded"]["psnr"]


def test_the_papers_experiment_reports_what_it_wrote(run):
    (record,) = run("sharp.png")
    assert (record["format"], record["input"], record["converged"]) == (1, "sharp.png", True)
    assert Path(record["output"]) == Path("results/sharp_restored.png")
    assert gain(record) > 1
    for name in ("degraded", "restored"):
        psnr = metrics.peak_signal_noise_ratio(io.imread("sharp.png"), io.imread(f"results/sharp_{name}.png"))
        assert record[name]["psnr"] == pytest.approx(psnr, abs=0.02)
        assert set(record[name]) == {"psnr", "ssim", "snr"}
    assert all(Image.open(f"results/sharp_{name}.png").width > 500 for name in ("comparison", "convergence"))
    assert run("sharp.png")[0]["restored"] == record["restored"] != run("sharp.png", "--seed", "1")[0]["restored"]


def test_several_methods_share_one_table(capsys):
    assert main(["--method", "auto", "irpm,double-inertial-pc:paper1", "sharp.png", "--max-iter", "60"]) == 0
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()}
    assert (rows["auto"][-1], rows["double-inertial-pc:paper1"][-1]) == ("yes", "no")
    assert float(rows["irpm"][0]) > float(rows["degraded"][0])


@pytest.mark.parametrize(("argument", "status"), [("--help", 0), ("--blur=gaussian:x", 2), ("--method=irmp", 2)])
def test_help_and_usage_errors_do_not_load_torch(argument, status):
    done = subprocess.run([sys.executable, "-X", "importtime", RUN, argument], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "argparse" in loaded, "torch" in loaded) == (status, True, False)


def test_importing_the_library_loads_nothing_heavy_but_torch():
    code = "import sys, torchvip; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {"torch", "torchvision", "scipy", "skimage", "matplotlib", "PIL"} & set(loaded) == {"torch"}


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["absent.png"], 1, "absent.png: no such file"),
        (["new\nline.png"], 1, "new\\nline.png"),
        ([__file__], 1, "not a picture"),
        (["sharp.png", "--blur", "gaussian:40"], 1, "larger than the picture"),
        (["sharp.png", "--out", "sharp.png/x"], 2, "cannot write"),
        (["--blur", "gauss:1"], 2, "gaussian:SIGMA"),
        (["--blur", "disk:-1"], 2, "above 0"),
        (["--blur", __file__], 2, "--blur"),
        (["--device", "cuda:99"], 2, "not available"),
        (["--method", "irmp"], 2, "irpm"),
        (["--noise", "nan"], 2, "--noise"),
        (["--restore"], 2, "needs a picture"),
        (["sharp.png", "--reference", "sharp.png"], 2, "goes with --restore"),
    ],
)
def test_a_failure_is_one_line_with_its_cause(run, arguments, status, message):
    assert run(*arguments, status=status) == []
    (line,) = run.errors.splitlines()
    assert message in line


def test_a_reference_scores_a_restoration(run):
    assert "restored" not in run("blurred.png", *KNOWN)[0]
    assert gain(run("blurred.png", *KNOWN, "--reference", "sharp.png")[0]) > 3


def test_a_blur_in_linear_light_is_best_undone_there(run):
    run("sharp.png", "--linear", "--blur", "gaussian:1", "--noise", "0.001", "--prior", "tv")
    again = ["results/sharp_degraded.png", *KNOWN, "--reference", "sharp.png"]
    assert gain(run(*again, "--linear")[0]) > gain(run(*again)[0]) + 1


@pytest.mark.parametrize(("white", "dtype"), [(4095, "uint16"), (5000, "float32"), (1e-3, "float32")])
def test_data_restore_as_well_on_any_scale(run, white, dtype):
    for name, image in (("sharp", SHARP), ("blurred", BLURRED)):
        pixels = (white * image.clamp(0, 1)).permute(1, 2, 0).numpy().astype(dtype)
        tifffile.imwrite(f"{name}.tif", pixels, photometric="rgb")
    (deep,), (usual,) = (run(f"blurred.{kind}", *KNOWN, "--reference", f"sharp.{kind}") for kind in ("tif", "png"))
    restored = tifffile.imread(deep["output"])
    assert gain(deep) > gain(usual) - 0.3
    assert (restored.dtype, restored.mean() / white) == (dtype, pytest.approx(float(SHARP.mean()), abs=0.01))


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_a_restored_star_may_be_brighter_than_any_blurred_pixel(run, dtype):
    sky = torch.full((1, 48, 48), 0.02)
    sky[0, 20:22, 30:32] = 1
    tifffile.imwrite("sky.tif", (3000 * degraded(sky, kernels.gaussian(1), 0.001))[0].numpy().astype(dtype))
    restored = tifffile.imread(run("sky.tif", *KNOWN)[0]["output"])
    assert restored[20:22, 30:32].mean() == pytest.approx(3000, rel=0.15)


def test_no_colour_bleeds_from_under_alpha(run):
    alpha, results = torch.ones(1, 64, 64), []
    alpha[..., :20] = 0
    for hidden in (0, 1):
        save("cut.png", torch.cat([torch.where(alpha > 0, BLURRED, hidden), alpha]))
        results.append(io.imread(run("cut.png", *KNOWN)[0]["output"]))
    np.testing.assert_array_equal(results[0][:, 20:], results[1][:, 20:])
    np.testing.assert_array_equal(results[0][..., 3], 255 * alpha[0])


def test_a_saved_estimate_gives_the_same_picture(run):
    save("shaken.png", degraded(photograph("camera", zoom=0.3), shake(4, 11), 0.005, "open"))
    (blind,) = run("shaken.png", "--restore")
    (known,) = run("shaken.png", "--restore", "--blur", blind["blur"] or blind["kernel"], "--out", "again")
    assert abs(io.imread(blind["output"]).astype(int) - io.imread(known["output"])).max() <= 1


def test_a_saved_kernel_brings_its_tone_curve_unless_one_is_given(run):
    np.save("a_kernel.npy", kernels.gaussian(1).numpy())
    arguments = ["blurred.png", "--restore", "--prior", "tv", "--blur", "a_kernel.npy"]
    assert run(*arguments)[0]["gamma"] == 1
    Path("a_gamma.txt").write_text("2.2\n")
    assert [run(*arguments, *more)[0]["gamma"] for more in ([], ["--gamma", "1.5"], ["--linear"])] == [2.2, 1.5, 1]
    for text in ("", "2,2", "nan", "0.45", "2.2 1"):
        Path("a_gamma.txt").write_text(text)
        run(*arguments, status=2)
        assert "a_gamma.txt beside it must hold one number" in run.errors


def test_a_failure_says_what_was_seen_and_what_to_try(run):
    save("a.png", degraded(photograph("camera", zoom=0.25), kernels.motion(21, 70), 0.005, "open"))
    (record,) = run("a.png", "--restore", "--kernel-size", "5")
    assert record["outcome"] == "failed"
    assert "try a size of" in record["reason"]
    assert record["reason"] in run.errors


@pytest.mark.parametrize("picture", [SHARP, torch.zeros(1, 50, 51), torch.ones(3, 1, 1)])
def test_no_blur_is_said_and_changes_nothing(run, picture):
    save("a.png", picture)
    (record,) = run("a.png", "--restore", "--reference", "a.png")
    assert record["outcome"] == "unchanged"
    assert "no blur was found" in run.errors
    np.testing.assert_array_equal(io.imread(record["output"]), io.imread("a.png"))


def test_a_folder_skips_its_bad_file_and_overwrites_nothing(run):
    save("blurred.bmp", 1 - BLURRED)
    Path("sharp.png").rename("blurred_restored.png")
    Path("bad.jpg").write_text("no picture")
    inputs = {path: path.read_bytes() for path in Path().iterdir()}
    records = run(".", *KNOWN, "--out", ".", status=1)
    assert "bad.jpg: not a picture" in run.errors
    assert "3 restored, 1 failed" in run.errors
    assert len({record["output"] for record in records}) == 3
    assert all(path.read_bytes() == content for path, content in inputs.items())


def test_skip_existing_finishes_a_folder(run):
    run("sharp.png", *KNOWN)
    assert [record["input"] for record in run(".", *KNOWN, "--skip-existing")] == ["blurred.png"]
    assert "1 restored, 1 skipped" in run.errors


@pytest.mark.filterwarnings("error:Glyph")
def test_a_name_stays_text_on_the_sheet(run):
    Path("sharp.png").rename(name := "$\\frac$ 写真 é.png")
    assert run(name, "--prior", "quadratic")[0]["input"] == name


def test_subfolders_are_mentioned_or_mirrored_and_wildcards_expanded(run):
    Path("day").mkdir()
    Path("blurred.png").rename("day/sharp.png")
    assert len(run(".", *KNOWN)) == 1
    assert "--recursive" in run.errors
    outputs = [Path(record["output"]).as_posix() for record in run(".", "--recursive", *KNOWN, "--format", "jpg")]
    assert outputs == ["results/sharp_restored.jpg", "results/day/sharp_restored.jpg"]
    assert Image.open(outputs[1]).format == "JPEG"
    assert [Path(record["input"]) for record in run("d*/*.png", *KNOWN)] == [Path("day/sharp.png")]


def test_a_stack_is_restored_page_by_page(run):
    pages = (65535 * BLURRED.clamp(0, 1)).numpy().astype("uint16")
    tifffile.imwrite("stack.tif", pages, photometric="minisblack")
    tifffile.imwrite("last.tif", pages[-1])
    stack, last = (tifffile.imread(record["output"]) for record in run("stack.tif", "last.tif", *KNOWN))
    assert np.abs(1.0 * stack[-1] - last).mean() < np.abs(1.0 * stack[-1] - pages[-1]).mean() / 10


def test_lack_of_memory_for_one_picture_does_not_end_the_folder(run, monkeypatch):
    deblur, errors = imaging.deblur, [RuntimeError("MPS backend out of memory")]

    def cramped(*arguments, **options):
        if errors:
            raise errors.pop()
        return deblur(*arguments, **options)

    monkeypatch.setattr(imaging, "deblur", cramped)
    assert len(run(".", *KNOWN, status=1)) == 1
    assert "not enough memory" in run.errors


def test_auto_passes_over_a_card_that_torch_cannot_use(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", Mock(side_effect=RuntimeError("no kernel image is available")))
    assert chosen_device("auto").type == "cpu"


def test_compile_reaches_the_solver_and_changes_nothing(run, monkeypatch):
    compile = Mock(side_effect=functools.partial(torch.compile, backend="eager"))
    monkeypatch.setattr(torch, "compile", compile)
    flags = ["blurred.png", *KNOWN, "--reference", "sharp.png"]
    assert gain(run(*flags, "--compile")[0]) == pytest.approx(gain(run(*flags)[0]), abs=0.01)
    assert compile.called


def test_a_varying_blur_is_saved_shown_and_read_back_to_the_same_result(run, monkeypatch):
    grid = torch.stack([kernels.motion(5, 45), kernels.motion(5, 135)])[None]
    blur = imaging.VaryingBlur(grid, (64, 64), weight=torch.rand(16, 16), outline=torch.ones(4, 4).triu(-2))
    deblur = imaging.deblur
    monkeypatch.setattr(
        imaging, "deblur", lambda y, kernel, **rest: deblur(y, blur if kernel is None else kernel, **rest)
    )
    (found,) = run("blurred.png", "--restore", "--report")
    (again,) = run("blurred.png", "--restore", "--blur", found["blur"], "--out", "again")
    assert Path(again["output"]).read_bytes() == Path(found["output"]).read_bytes()
    assert np.load(found["kernel"]).shape == (5, 5)
    assert "restored parts" in Path("results/index.html").read_text()
    Path("cut.npz").write_bytes(Path(found["blur"]).read_bytes()[:300])
    run("blurred.png", "--restore", "--blur", "cut.npz", status=2)
    assert "damaged" in run.errors
