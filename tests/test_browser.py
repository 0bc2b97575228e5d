"""The report in headless Chromium."""

import os
import re
import shutil

import numpy as np
import pytest
from helpers import on_ranks

import fe_harvest as fh

webdriver = pytest.importorskip("selenium.webdriver")
CHROMIUM, DRIVER = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="Chromium and its driver are not installed")

NAME = '</script><b id="intruder">cod</b> &amp; $x$'
# Fish that neither move nor grow decay as (1 + x + 2 y) exp(−e t). The gear on the shore removes nothing.
CASE = {
    "model": "spatial",
    "horizon": 2,
    "units": {"length": NAME},
    "domain": {"rectangle": [[0, 0], [3, 2]], "size": 0.5},
    "species": {"v": {"label": NAME, "initial": "1 + x + 2 * y"}},
    "controls": {"e": {"removal": {"v": "e * v"}, "profit": "e * v"}, "k": {"on": "bottom", "profit": "k"}},
}


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    # Chromium does not start as root with its sandbox.
    for flag in (*flags.split(), "disable-sync", "disable-dev-shm-usage", *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        driver.implicitly_wait(60)
        yield driver


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """Drawn by two ranks."""
    folder = tmp_path_factory.mktemp("browser")
    fh.simulate(fh.Case(**CASE), {"e": 0.5, "k": "x + t"}, out=folder, report=False)
    code = f"import fe_harvest as fh; r = fh.open_run('{folder}'); r.write_report('{folder}/report.html')"
    on_ranks(2, f"{code}; r._comm.rank or print(1)")
    return folder / "report.html"


def pointed_at(browser, plot, shift):
    """The value, x and y that are shown with the pointer near the middle of a plot."""
    area = plot.find_element("css selector", ".nsewdrag")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", area)
    webdriver.ActionChains(browser).move_to_element_with_offset(area, *shift).pause(0.3).perform()
    text = plot.find_element("css selector", ".hovertext").get_attribute("textContent")
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text.replace("−", "-"))]


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 375])
def test_the_slider_moves_maps_that_show_their_values(browser, page, width):
    metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get(page.as_uri())
    browser.find_element("css selector", "#explorer[data-ready]")
    figures = browser.find_elements("css selector", "#fields figure")
    plots = {f.find_element("tag name", "figcaption").text: f.find_element("class name", "plot") for f in figures}
    stock, shore, scales = plots[f"Stock of {NAME}"], plots["Effort k"], set()
    for key, time in ((webdriver.Keys.HOME, 0), (webdriver.Keys.END, 2)):
        browser.find_element("id", "frame").send_keys(key)
        assert browser.find_element("id", "moment").text == f"time {time}"
        value, x, y = pointed_at(browser, stock, (30 - 25 * time, 20))
        assert value == pytest.approx((1 + x + 2 * y) * np.exp(-0.5 * time), rel=2e-3)
        scales.add(tuple(browser.execute_script("const t = arguments[0].data[1]; return [t.zmin, t.zmax]", stock)))
        along = browser.execute_script("const t = arguments[0].data[1]; return [t.x, t.marker.color]", shore)
        assert along[1] == pytest.approx(np.array(along[0]) + time, abs=1e-3)
    assert list(scales) == [pytest.approx((np.exp(-1), 8), rel=1e-3)]
    assert stock.find_element("class name", "xtitle").get_attribute("textContent") == f"x ({NAME})"
    assert browser.execute_script("return document.getElementById('intruder')") is None
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []
    assert page.stat().st_size < 5e6
