"""The report in headless Chromium and Firefox."""

import os
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, on_ranks

import fe_harvest as fh

webdriver = pytest.importorskip("selenium.webdriver")
CHROMIUM, DRIVER = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
GECKODRIVER = shutil.which("geckodriver") or shutil.which("geckodriver", path=ROOT / ".geckodriver/bin")
pytestmark = pytest.mark.slow

NAME = '</script><b id="intruder">cod</b> &amp; $x$'
# Fish that neither move nor grow decay as (1 + x + 2 y) exp(−e t). The gear on the shore removes nothing.
CASE = {
    "model": "spatial",
    "horizon": 2,
    "units": {"length": NAME},
    "domain": {
        "rectangle": [[0, 0], [3, 2]],
        "size": 0.5,
        "zones": {"reserve": "(x > 2.6) * (y > 1.6)", "open": "1 - reserve"},
        "boundaries": {"quay": "(x < 0.01) * (y > 1)"},
    },
    "species": {"v": {"label": NAME, "initial": "1 + x + 2 * y"}},
    "controls": {
        "e": {"removal": {"v": "e * v"}, "profit": "e * v"},
        "k": {"on": "bottom", "profit": "k"},
        "nets": {"on": "open", "unit": "%{y} km", "profit": "nets"},
    },
}


def chromium():
    if not (CHROMIUM and DRIVER):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    # Chromium does not start as root with its sandbox.
    for flag in (*flags.split(), "disable-sync", "disable-dev-shm-usage", *["no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(DRIVER))


def firefox():
    if not (FIREFOX and GECKODRIVER):
        pytest.skip("Firefox and its driver are not installed")
    options = webdriver.FirefoxOptions()
    options.binary_location = os.path.realpath(FIREFOX)
    options.add_argument("-headless")
    # It must reach no other host.
    options.set_preference("network.dns.disabled", True)
    return webdriver.Firefox(options, webdriver.FirefoxService(GECKODRIVER))


@pytest.fixture(scope="module", params=[chromium, firefox])
def browser(request):
    with request.param() as driver:
        driver.implicitly_wait(60)
        yield driver


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """Drawn by two ranks."""
    folder = tmp_path_factory.mktemp("browser")
    fh.simulate(fh.Case(**CASE), {"e": 0.5, "k": "x + t", "nets": 3}, out=folder, report=False)
    code = f"import fe_harvest as fh; r = fh.open_run('{folder}'); r.write_report('{folder}/report.html')"
    on_ranks(2, f"{code}; r._comm.rank or print(1)")
    return folder / "report.html"


def pointed_at(browser, plot, shift):
    """The value, x and y that are shown with the pointer near the middle of a plot."""
    area = plot.find_element("css selector", ".nsewdrag")
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", area)
    webdriver.ActionChains(browser).move_to_element_with_offset(area, *shift).pause(0.3).perform()
    text = plot.find_element("css selector", ".hovertext").get_attribute("textContent")
    return numbers_in(text)


def numbers_in(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", text.replace("−", "-"))]


def opened(browser, page, width=1280):
    """The plots, by their captions. Firefox makes no window narrower than about 450 pixels."""
    if browser.name == "firefox":
        browser.set_window_size(width, 900)
    else:
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get(page.as_uri())
    browser.find_element("css selector", "#explorer[data-ready]")
    figures = browser.find_elements("css selector", "#fields figure")
    return {f.find_element("tag name", "figcaption").text: f.find_element("class name", "plot") for f in figures}


@pytest.mark.parametrize("width", [1280, 375])
def test_the_slider_moves_maps_that_show_their_values(browser, page, width):
    plots = opened(browser, page, width)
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
    assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.name == "firefox" or browser.get_log("browser") == []
    assert page.stat().st_size < 5e6


def test_a_map_names_its_parts_and_its_unit_and_is_read_by_keyboard(browser, page):
    plots = opened(browser, page)
    nets, stock = plots["Effort nets (%{y} km)"], plots[f"Stock of {NAME}"]
    names = {each.text for each in nets.find_elements("class name", "annotation-text")}
    assert names == {"reserve", "open", "quay"}
    assert nets.find_element("class name", "legendtext").text == "closed to this gear"
    pointed_at(browser, nets, (0, 30))
    assert (
        nets.find_element("class name", "hovertext").get_attribute("textContent").startswith("effort nets (%{y} km): 3")
    )
    browser.find_element("id", "frame").send_keys(webdriver.Keys.HOME)
    for plot in (stock, nets):
        plot.send_keys(webdriver.Keys.SHIFT, *[webdriver.Keys.ARROW_RIGHT] * 4, *[webdriver.Keys.ARROW_UP] * 3)
    (value, x, y), (effort, *_) = (
        numbers_in(plot.find_element("xpath", "../output").get_attribute("textContent")) for plot in (stock, nets)
    )
    assert x > 2.6 and y > 1.6
    assert value == pytest.approx(1 + x + 2 * y, rel=2e-3)
    assert effort == 0


def test_panning_is_switched_on_and_off_and_a_saved_picture_has_its_title(browser, page):
    plot = opened(browser, page)["Effort e"]
    modes = []
    for _ in range(2):
        browser.find_element("id", "pan").click()
        modes.append(browser.execute_script("return arguments[0].layout.dragmode", plot))
    assert modes[0] == "pan" and modes[1] != "pan"
    # The picture is drawn as an SVG, in which the title can be read.
    script = """const [plot, done] = arguments;
        const read = (svg) => done(decodeURIComponent(svg));
        Plotly.downloadImage = (figure) => Plotly.toImage(figure, {format: "svg"}).then(read);
        plot.querySelector('[data-title="Save as a picture"]').click();"""
    assert f">Effort e, {browser.find_element('id', 'moment').text}<" in browser.execute_async_script(script, plot)
