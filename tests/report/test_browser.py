"""The report in a real browser, which is given no network."""

import os
import shutil
import warnings

import pytest
from playwright.sync_api import sync_playwright

import bayesddc as bd

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
FLAGS = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
TITLE = "<b>a&b</b> 5% <script>document.title = 1</script> " + "long" * 30


@pytest.mark.slow
def test_the_report_reads_well_on_a_laptop_on_a_phone_and_in_print(tmp_path):
    model = bd.Model(**bd.example("fdi_free_profits").to_dict() | {"title": TITLE})
    with warnings.catch_warnings(action="ignore", category=bd.BayesDDCWarning):
        bd.run(model, out=tmp_path, seed=1, progress=False)
    address, asked = (tmp_path / "report.html").as_uri(), []
    with sync_playwright() as driver:
        sandboxed = not (hasattr(os, "geteuid") and os.geteuid() == 0)
        browser = driver.chromium.launch(
            executable_path=CHROMIUM, args=FLAGS, chromium_sandbox=sandboxed
        )
        page = browser.new_page(offline=True)
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address)
        assert [url for url in asked if not url.startswith("data:")] == [address]
        assert page.title() == page.inner_text("h1") == TITLE
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 100)")
        sections = page.locator("h2").all_inner_texts()
        assert (sections[0], sections[-2:]) == ("Findings", ["Model", "Record"])
        assert "after[1]" in page.locator(".answer").nth(2).inner_text()

        for name, width in {"laptop": 1280, "phone": 375, "print": 680}.items():
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(media="print" if name == "print" else "screen")
            page.screenshot(path=tmp_path / f"{name}.png", full_page=True)
            assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        assert page.pdf(path=tmp_path / "report.pdf", format="A4").startswith(b"%PDF")
        browser.close()
