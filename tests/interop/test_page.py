"""Uses the web page in Chromium, against real brokers."""

import re
import subprocess

import pytest
from gnmi_device import DATA, RouterLab, port, router
from grpc import StatusCode
from lab import TAGPUSH, eventually, free_address, table
from openconfig_router import ETH, OpenConfigRouter
from page import PASSWORD, Api, Browser, button, card, start_demo
from playwright.sync_api import expect
from stores import PrometheusWrite

IN_DROPS = "/openconfig-lab:ports/port/state/counters/in-drops"
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>"
VIEWS = {
    "fleet": "lon-leaf1",
    "device?name=fra-core1": "HundredGigE0/0/0/3",
    "explore?q=octets&leaf=/openconfig-interfaces:interfaces/interface/state/counters/in-octets": "Present values",
    "query?q=interface.errors": "[[subscription]]",
    "pipeline?tap=log": "subscription-name",
    "tags": "Standard tags",
}


@pytest.fixture
def lab(tmp_path):
    lab = RouterLab(tmp_path)
    yield lab
    lab.close()


@pytest.fixture
def browser():
    browser = Browser()
    yield browser
    browser.stop()


def device_names(page):
    return card(page, "Devices").locator("tbody td:first-child")


def without_yang(device):
    return table("device", name="oc", source="gnmi", address=device.address, tls=False, missed_intervals=300)


def test_the_demo_shows_its_faults_and_says_that_it_is_simulated(lab, browser):
    page = browser.open(start_demo(lab))
    expect(page.get_by_text("Simulated routers")).to_be_visible()
    expect(page.locator(".problem")).to_contain_text(
        re.compile("The login is refused.*lon-leaf2.*invalid user name.*Try next")
    )
    expect(device_names(page).first).to_have_text("lon-leaf2")

    page.get_by_role("link", name="fra-edge1").click()
    expect(page.locator("main")).to_contain_text(re.compile("Juniper Junos.*The BGP session with 192.0.2.9 is down"))
    for name, interface in [
        ("fra-core1", "HundredGigE0/0/0/1"),
        ("fra-leaf1", "Ethernet2/1"),
        ("fra-leaf2", "ethernet-1/2"),
    ]:
        page.goto(f"{page.url.split('#')[0]}#/device?name={name}")
        expect(card(page, "Interfaces").locator("tr", has_text=interface)).to_contain_text(
            re.compile(r"up100 Gbit/s[\d.]+ Gbit/s")
        )
        expect(card(page, "Optics").locator("tr", has_text=interface)).to_contain_text(
            re.compile(r"-[\d.]+ dBm.*-10.50 dBm")
        )
        expect(card(page, "BGP sessions")).to_contain_text(re.compile(r"10\.0\.0\.\d+up645\d\ddefault2,40\d"))
        expect(page.locator(".tiles")).to_contain_text(re.compile(r"CPU\d+%.*Memory[\d.]+%.*Temperature\d+ °C"))


def test_each_view_fits_a_phone_in_both_themes_and_survives_a_reload(lab, browser):
    address = start_demo(lab)
    eventually(lambda: bool(Api(address).get("tap", receiver="log")["messages"]))
    page = browser.open(address, viewport={"width": 360, "height": 700}, color_scheme="dark")
    for view, text in VIEWS.items():
        page.goto(f"http://{address}/ui/#/{view}")
        page.reload()
        expect(page.locator("main")).to_contain_text(text)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), view
    expect(page.locator("body")).to_have_css("background-color", "rgb(13, 17, 23)")
    button(page, "Use the light theme").click()
    page.reload()
    expect(page.locator("body")).to_have_css("background-color", "rgb(244, 246, 249)")


def test_three_thousand_devices_are_filtered_and_paged_and_the_back_button_undoes_each_choice(lab, browser):
    closed = free_address()
    rows = (f"r{number:04},{closed},s{number % 30},{('eos', 'junos')[number % 2]}\n" for number in range(3000))
    lab.write("routers.csv", "name,address,site,platform\n" + "".join(rows))
    lab.serve(
        table("group", name="g", source="gnmi", tls=False), table("inventory", name="i", path="routers.csv", group="g")
    )
    page = browser.open(lab.http)
    expect(page.locator(".problem", has_text="The connection is refused")).to_contain_text("3,000 devices")
    expect(device_names(page)).to_have_count(50)
    button(page, "Next").click()
    expect(device_names(page).first).to_have_text("r0050")
    page.get_by_label("Filter by platform").select_option("junos")
    page.get_by_label("Filter by label").select_option("site=s7")
    expect(card(page, "Devices")).to_contain_text("100 of 3,000")
    page.locator("h1").click()
    page.keyboard.type("/r29")
    expect(device_names(page)).to_have_text(["r2917", "r2947", "r2977"])
    page.reload()
    expect(device_names(page)).to_have_text(["r2917", "r2947", "r2977"])
    page.go_back()
    expect(card(page, "Devices")).to_contain_text("1,500 of 3,000")
    expect(page.get_by_role("searchbox")).to_have_value("")


def test_a_query_is_completed_corrected_and_planned_by_keyboard_before_the_router_is_asked(lab, browser):
    device = lab.keep(OpenConfigRouter(is_busy=True))
    lab.serve(without_yang(device))
    eventually(lambda: "INFO reloaded" in lab.log())
    page = browser.open(lab.http, "query?period=1s")
    expect(page.get_by_role("combobox", name="A tag query")).to_be_focused()
    page.keyboard.type("(interface.oi)")
    page.keyboard.press("Escape")
    expect(page.locator("mark")).to_have_text("interface.oi")
    expect(page.get_by_role("alert").last).to_contain_text('did you mean "interface.io"')
    page.keyboard.press("Control+a")
    page.keyboard.type("face.i")
    expect(page.get_by_role("option", name="interface.")).to_have_count(1)
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(card(page, "Plan")).to_contain_text("/interfaces/interface[name=*]/state/counters/in-octets")
    assert device.requests == []

    page.keyboard.press("Enter")
    row = card(page, "Values").locator("tbody tr", has_text="uplink").filter(has_text="receive")
    expect(row).to_contain_text("8 Mbit/s")
    expect(page.locator(".legend")).to_contain_text("oc Ethernet1/1 receive8 Mbit/s")
    page.reload()
    expect(row).to_contain_text("8 Mbit/s")

    # The address alone starts nothing, and a closed tab ends what it has started.
    other = browser.open(lab.http, page.url.split("#/")[1])
    expect(button(other, "Run")).to_be_enabled()
    page.close()
    eventually(Api(lab.http).dynamic_subscriptions, [])
    eventually(device.streams, [])


def test_stale_data_is_marked_and_leaves_a_gap_and_the_page_outlives_the_broker(lab, browser):
    device = lab.keep(OpenConfigRouter(is_busy=True))
    lab.serve(without_yang(device))
    page = browser.open(lab.http, "query?q=interface.io&period=1s&filter=uplink receive")
    button(page, "Run").click()
    row, line = card(page, "Values").locator("tbody tr"), page.locator(".plot path.line")
    expect(row.locator("b")).to_have_text("8 Mbit/s")
    device.stop()
    expect(row).to_contain_text("8 Mbit/s stale")
    device.start()
    expect(line).to_have_attribute("d", re.compile("^(M[^M]+){2}$"))

    lab.broker.stop()
    expect(page.get_by_text("The broker does not answer.").first).to_be_visible()
    expect(row).to_contain_text("stale")
    lab.serve(without_yang(device))
    expect(line).to_have_attribute("d", re.compile("^(M[^M]+){3}$"))
    expect(page.get_by_text("The broker does not answer.")).to_have_count(0)


def test_a_query_runs_on_an_early_enter_marks_a_removed_device_and_stays_killed(lab, browser):
    device = lab.keep(OpenConfigRouter(is_busy=True))
    other = table("device", name="other", source="gnmi", address=device.address, tls=False)
    lab.serve(without_yang(device), other)
    eventually(lambda: "INFO reloaded" in lab.log())
    page, api = browser.open(lab.http, "query?period=1s&filter=uplink receive"), Api(lab.http)
    # The text and Enter come before the page is drawn again, and so before the plan too.
    page.get_by_role("combobox", name="A tag query").evaluate("""box => {
        box.value = "(interface.io)";
        box.dispatchEvent(new Event("input"));
        box.dispatchEvent(new KeyboardEvent("keydown", { key: "Enter" }));
    }""")
    rows = card(page, "Values").locator("tbody tr")
    expect(rows.locator("b")).to_have_text(["8 Mbit/s"] * 2)

    lab.reload(without_yang(device))
    expect(rows.last).to_contain_text("stale")
    expect(rows.first).not_to_contain_text("stale")

    [running] = api.dynamic_subscriptions()
    kill = "/restconf/operations/ietf-subscribed-notifications:kill-subscription"
    with api.open(kill, "POST", {"ietf-subscribed-notifications:input": {"id": running["id"]}}) as response:
        assert response.status in (200, 204), response.read()
    expect(button(page, "Start again")).to_be_visible()
    assert api.dynamic_subscriptions() == []
    button(page, "Start again").click()
    expect(rows.first).not_to_contain_text("stale")


def test_a_device_without_common_metrics_says_so(lab, browser):
    lab.serve(router("r1", lab.device()))
    expect(browser.open(lab.http, "device?name=r1").get_by_text("No common metric has a value here")).to_be_visible()


def test_rates_are_exact_for_huge_counters_and_unknown_across_a_reset(lab, browser):
    lab.serve()
    points = browser.open(lab.http).evaluate("""async () => {
        const { Series } = await import("./series.js");
        const series = new Series("r1", { name: "c", unit: "", is_counter: true }, []);
        const huge = (rise) => ({ integer: String(2n ** 63n + rise) });
        for (const [value, time] of [[huge(0n), 1000], [huge(6n), 3000], [huge(6n), 3000], [5, 4000], [6, 5000]]) {
            series.add(value, time);
        }
        return series.points;
    }""")
    assert points == [[1000, None], [3000, 3], [4000, None], [5000, 1]]


def test_each_copied_form_of_a_query_works_where_it_is_pasted(lab, browser):
    device, store = lab.keep(OpenConfigRouter(is_busy=True)), PrometheusWrite(lab)
    store.start()
    settings = [without_yang(device) + 'labels = { site = "it\'s" }\n', store.receiver(names="common")]
    lab.serve(*settings)
    page = browser.open(lab.http, "query?period=1s", permissions=["clipboard-read", "clipboard-write"])

    def copied(form):
        button(page, form).click()
        button(page, "Copy").click()
        expect(button(page, "Copied")).to_be_visible()
        return page.evaluate("navigator.clipboard.readText()")

    page.get_by_role("combobox", name="A tag query").fill('interface.io and label(site="it\'s")')
    page.keyboard.press("Escape")
    expect(page.locator("#snippet")).to_contain_text('receivers = ["it"]')
    lab.reload(*settings, copied("Subscription") + "\n")
    promql = copied("PromQL")
    eventually(lambda: any(float(each["value"][1]) > 0 for each in store.query(promql)))
    command = copied("Command").replace("tagpush", TAGPUSH, 1)
    watch = lab.start("sh", "-c", f"exec {command} --server {lab.grpc}")
    eventually(lambda: "in-octets" in watch.output.read_text())

    for query, matchers in [
        ("interface.up and label(site=it*)", '{site=~"it.*"}'),
        ("interface.up or label(site=x)", '{device=~"oc"}'),
    ]:
        page.get_by_role("combobox", name="A tag query").fill(query)
        page.keyboard.press("Escape")
        assert copied("PromQL") == f"network_interface_up{matchers}"
    assert subprocess.run([TAGPUSH, "check", "--config", lab.folder / "tagpush.toml"]).returncode == 0


def test_a_leaf_is_found_by_its_description_and_by_its_value_and_an_admin_changes_its_tags(lab, browser):
    device = lab.device(DATA | {port("p1", "state/description"): "to 10.0.0.1"})
    lab.serve(router("r1", device), table("user", name="ops", password=PASSWORD, role="admin"))
    page = browser.open(lab.http, "explore?q=dropped arrival")
    page.get_by_label("User").fill("ops")
    page.get_by_label("Password").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert").last).to_have_text("Wrong user name or password.")
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    expect(card(page, "Leaves").locator(".result .path")).to_have_text([IN_DROPS])
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    leaf = page.get_by_label("The chosen leaf")
    expect(leaf).to_contain_text(
        re.compile("counter32.*packets.*ietf:loss inferred Its name.*The broker holds no value")
    )
    assert device.requests == []
    button(page, "Ask this device").click()
    expect(leaf.locator("tbody")).to_contain_text("r1p11")

    def tags():
        return {each["tag"] for each in Api(lab.http, "ops").get("leaf", path=IN_DROPS)["tags"] if each["holds"]}

    page.get_by_label("A tag to add").fill("user:billing")
    page.keyboard.press("Enter")
    expect(card(page, "Leaves")).to_contain_text("user:billing")
    button(page, "Mask ietf:loss").click()
    expect(card(page, "Leaves")).not_to_contain_text("ietf:loss")
    assert {"user:billing", "ietf:loss"} & tags() == {"user:billing"}
    button(page, "Unmask ietf:loss").click()
    expect(card(page, "Leaves")).to_contain_text("ietf:loss")
    page.get_by_role("link", name="Tags", exact=True).click()
    button(page, "Undo the change of user:billing").click()
    expect(page.get_by_text("No tag is added or masked")).to_be_visible()
    assert {"user:billing", "ietf:loss"} & tags() == {"ietf:loss"}

    page.goto(f"http://{lab.http}/ui/#/query?q=/ports")
    button(page, "Run").click()
    expect(card(page, "Values")).to_contain_text("to 10.0.0.1")
    finder = page.context.new_page()
    finder.goto(f"http://{lab.http}/ui/#/explore?q=10.0.0.1")
    expect(card(finder, "Values")).to_contain_text("to 10.0.0.1r1/openconfig-lab:ports/port/state/descriptionport=p1")
    button(finder, "Log out ops").click()
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()
    eventually(Api(lab.http, "ops").dynamic_subscriptions, [])


def test_a_routers_words_are_shown_as_text_in_every_view(lab, browser):
    device, refusing = lab.keep(OpenConfigRouter()), lab.device(refuse=lambda _: (StatusCode.INVALID_ARGUMENT, MARKUP))
    device.data[f"{ETH}/state/description"] = MARKUP
    lab.serve(
        without_yang(device),
        router("r1", refusing),
        table("receiver", name="log", protocol="file", path="log.jsonl", names="common"),
        table("subscription", name="s", tags="interface.io or loss", period="1s", receivers=["log"]),
    )
    eventually(lambda: "onerror" in str(Api(lab.http).get("tap", receiver="log")))
    page = browser.open(lab.http)
    for view in [
        "fleet",
        "device?name=r1",
        "device?name=oc",
        "explore?q=onerror",
        "pipeline?tap=log",
        f"device?name={MARKUP}",
    ]:
        page.goto(f"http://{lab.http}/ui/#/{view}")
        expect(page.locator("main")).to_contain_text(MARKUP)
        expect(page.locator("main :is(img, script)")).to_have_count(0)
    assert "TrustedHTML" in page.evaluate(
        "() => { try { document.body.innerHTML = 'a' } catch (error) { return error.message } }"
    )
    browser.faults.clear()


def test_the_pipeline_shows_rates_an_error_and_a_binary_message(lab, browser):
    lab.serve(
        router("r1", lab.device()),
        table("receiver", name="log", protocol="file", path="log.jsonl"),
        table("receiver", name="away", protocol="remote-write", url=f"http://{free_address()}/write"),
        table("subscription", name="s", tags="loss", period="500ms", receivers=["log"]),
    )
    page = browser.open(lab.http, "pipeline")
    expect(card(page, "Subscriptions")).to_contain_text(re.compile(r"losse.*logactive1[\d.]+/s[1-9][\d.]* (Ki)?B/s"))
    expect(card(page, "Receivers").locator("tr", has_text="away")).to_contain_text(re.compile("refused.*disconnected"))
    store = PrometheusWrite(lab)
    store.start()
    lab.reload(router("r1", lab.device()), store.receiver(), store.subscription(tags="loss", period="500ms"))
    eventually(lambda: bool(store.query('{device="r1"}')))
    page.get_by_role("link", name="Tap it").click()
    expect(card(page, "Tap on it")).to_contain_text(re.compile('protobuf.*1: "port_name" 2: "p1"', re.DOTALL))
