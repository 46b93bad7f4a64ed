"""Tests what a router with a vendor's whole folder is asked, and how that folder is loaded."""

import json
import subprocess
from contextlib import closing

import pytest
from gnmi_device import DATA, KEPT, YANG, RouterLab, only, router
from grpc import StatusCode
from lab import TAGPUSH, eventually, free_address, table

DROPS = "leaf drops { type yang:counter64; units packets; }"
ROUTES = f"""container bgp {{ config false; {DROPS}
  container rib {{ list route {{ key prefix; leaf prefix {{ type string; }} {DROPS} }} }} }}"""


@pytest.fixture
def lab(tmp_path):
    with closing(RouterLab(tmp_path)) as lab:
        yield lab


def modules(lab, **bodies):
    """Writes a module for each body, and returns the setting `yang` for them."""
    folder = lab.folder / "yang"
    folder.mkdir(exist_ok=True)
    for name, body in bodies.items():
        head = f"namespace urn:{name}; prefix {name}; import ietf-yang-types {{ prefix yang; }}"
        (folder / f"{name}.yang").write_text(f"module {name} {{ {head} {body} }}")
    return [str(folder)]


def asked(device):
    return sorted(path for stream in device.streams() for path in stream.paths)


def run(*arguments):
    return subprocess.run([TAGPUSH, *arguments], check=True, capture_output=True, text=True)


def test_a_tag_query_spares_the_routes_until_it_names_them(lab):
    device = lab.device({"/bgp/drops": "1", "/bgp/rib/route[prefix=a]/drops": "2"})
    lab.serve(router("r1", device, yang=modules(lab, m=ROUTES)))
    watch = lab.watch("loss")
    eventually(watch.leaves, {"/bgp/drops": "1"})
    assert asked(device) == ["/m:bgp/drops"]
    lab.await_status("r1", "left-out", "/m:bgp/rib/route")
    lab.watch("loss and bulk")
    eventually(lambda: any("route" in path or path == "/m:bgp" for path in asked(device)))


def test_what_passes_the_limits_is_left_out_and_marks_updates_incomplete(lab):
    names = ["interfaces", "a", "b", "c", "d", "e"]
    yang = modules(lab, **{name: f"container {name} {{ config false; {DROPS} }}" for name in names})
    device = lab.device({f"/{name}/drops": "1" for name in names}, stream_limit=2)
    lab.serve(router("r1", device, yang=yang, max_paths=2, max_streams=2))
    watch = lab.watch("loss")
    eventually(lambda: len(watch.leaves() or {}), 4)
    assert "/interfaces/drops" in watch.leaves()
    assert "incomplete-update" in watch.latest()
    lab.await_status("r1", "left-out", "max-streams")
    assert [len(request.paths) for request in device.requests] == [2, 2]


def test_plan_prints_what_is_then_asked_and_itself_asks_nothing(lab):
    device = lab.device()
    lab.serve(router("r1", device))
    eventually(lambda: device.capabilities_calls > 0)
    (of_broker,) = json.loads(lab.command("plan", "loss", "--format", "json"))
    (of_settings,) = json.loads(run("plan", "loss", "--format", "json", "--config", lab.folder / "tagpush.toml").stdout)
    assert (device.requests, device.capabilities_calls) == ([], 1)
    eventually(lab.watch("loss").leaves, only("in-drops", "out-drops"))
    for plan in of_broker, of_settings:
        paths = [path.replace("[name=*]", "") for request in plan["requests"] for path in request["paths"]]
        assert sorted(paths) == asked(device)


def test_check_warns_of_a_plan_that_leaves_something_out(lab):
    subscription = table("subscription", name="drops", tags="loss", period="10s", receivers=["out"])
    receiver = table("receiver", name="out", protocol="grpc", address=free_address(), tls=False)
    settings = lab.configure([router("r1", lab.device(), yang=modules(lab, m=ROUTES)), subscription, receiver])
    assert "the plan leaves out /m:bgp/rib/route" in run("check", "--config", settings).stderr


def test_the_modules_are_narrowed_to_those_that_a_router_lists_or_that_a_saved_list_names(lab):
    saved = lab.write(
        "hello.xml", "<hello><capabilities><capability>urn:x?module=vendor-chassis</capability></capabilities></hello>"
    )
    live, plain = lab.device(models=["openconfig-lab"]), lab.device()
    lab.serve(router("r1", live), router("r2", plain, capabilities=str(saved)))
    watch = lab.watch()
    eventually(lambda: watch.leaves("r2"), only("rpm"))
    eventually(watch.leaves, {leaf: value for leaf, value in DATA.items() if "chassis" not in leaf})
    eventually(lambda: "chassis" not in lab.command("tags", "--device", "r1"))
    assert "ports" not in run("tags", "--yang", *YANG, "--capabilities", saved).stdout


def test_a_bare_reply_goes_to_the_module_that_has_its_whole_path(lab):
    top = "container junos {{ config false; container system {{ container {} {{ {} }} }} }}"
    device = lab.device({})
    yang = modules(lab, a=top.format("fabric", DROPS), b=top.format("linecard", DROPS))
    lab.serve(router("r1", device, yang=yang, on_change_paths=["/junos"]))
    watch = lab.watch()
    device.send({"/junos/system/linecard/drops": 2, "/junos/system/fabric/drops": 1})
    expected = {"a:junos": {"system": {"fabric": {"drops": "1"}}}, "b:junos": {"system": {"linecard": {"drops": "2"}}}}
    eventually(lambda: watch.latest().get("datastore-contents"), expected)


def test_a_reload_keeps_a_router_whose_modules_were_rewritten_unchanged(lab):
    device = lab.device({"/bgp/drops": "1"})
    settings = router("r1", device, yang=modules(lab, m=ROUTES))
    lab.serve(settings)
    watch = lab.watch("loss")
    eventually(watch.leaves, {"/bgp/drops": "1"})
    modules(lab, m=ROUTES)
    lab.reload(settings)
    watch.await_more()
    assert (len(device.requests), device.capabilities_calls) == (1, 1)


def test_a_large_folder_is_compiled_beside_the_other_devices_and_then_comes_from_the_cache(lab):
    filler = "".join(f'leaf l{number} {{ type string; description "{"x" * 2000}"; }}\n' for number in range(500))
    yang = modules(lab, m=ROUTES, **{f"f{number}": f"container f{number} {{ {filler} }}" for number in range(5)})
    settings = router("r1", lab.device()), router("r2", lab.device({"/bgp/drops": "1"}), yang=yang)

    def serve():
        lab.serve(*settings)
        watch = lab.watch("loss")
        eventually(watch.leaves, only("in-drops", "out-drops"))
        eventually(lambda: watch.leaves("r2"), {"/bgp/drops": "1"})
        lab.broker.stop()
        return lab.log()

    first = serve()
    assert first.index("INFO ready") < first.index("done in")
    assert "compiling" not in serve()
    for entry in lab.folder.glob("**/schemas/*.bin"):
        entry.write_bytes(entry.read_bytes()[:-1])
    assert "compiling" in serve()


def test_a_refused_path_is_tried_again_without_disturbing_the_only_stream(lab):
    def refuse(request):
        return (StatusCode.NOT_FOUND, "no such path") if "/b:b" in request.paths else None

    yang = modules(lab, **{name: f"container {name} {{ config false; {DROPS} }}" for name in "ab"})
    device = lab.device({"/a/drops": "1", "/b/drops": "2"}, refuse=refuse)
    lab.serve(router("r1", device, yang=yang, max_streams=1))
    watch = lab.watch("loss")
    eventually(watch.leaves, {"/a/drops": "1"})
    streams = device.streams()
    eventually(lambda: len(device.fetches()) > 0)
    assert device.streams() == streams
    device.refuse = lambda request: None
    eventually(watch.leaves, {"/a/drops": "1", "/b/drops": "2"})


def test_new_modules_whose_reload_has_failed_are_tried_again(lab):
    tags = lab.write("tags.json", {"ietf-module-tags:module-tags": {}})
    device = lab.device(models=["openconfig-lab"])
    lab.serve(f'tag-files = ["{tags}"]\n', router("r1", device))
    watch = lab.watch()
    eventually(lambda: "/system/boots" in (watch.leaves() or {}))
    whole = tags.read_text()
    lab.write("tags.json", "{")
    device.stop()
    device.models.append("vendor-chassis")
    device.start()
    eventually(lambda: KEPT in lab.log())
    lab.write("tags.json", whole)
    eventually(watch.leaves, DATA)


def test_a_wide_list_without_keys_is_left_out_and_marks_updates_incomplete(lab):
    others = " ".join(f"leaf other{at} {{ type string; }}" for at in range(8))
    yang = modules(lab, m=f"container c {{ config false; {DROPS} list row {{ {DROPS} {others} }} }}")
    device = lab.device({"/c/drops": "1"})
    lab.serve(router("r1", device, yang=yang))
    watch = lab.watch("loss")
    eventually(watch.leaves, {"/c/drops": "1"})
    lab.await_status("r1", "left-out", "/m:c/row", "no keys")
    assert asked(device) == ["/m:c/drops"] and "incomplete-update" in watch.latest()
    named = lab.watch("loss and path('/m:c/drops | /m:c/row')")
    eventually(lambda: named.leaves() and "incomplete-update" not in named.latest())


def planned_paths(*arguments):
    (plan,) = json.loads(run("plan", *arguments, "--format", "json").stdout)
    return [path for request in plan["requests"] for path in request["paths"]]


def test_a_saved_list_tells_the_platform_even_by_a_module_that_the_folder_lacks(lab):
    (yang,) = modules(lab, **{"openconfig-m": f"container c {{ config false; {DROPS} }}"})
    saved = lab.write("hello.txt", "urn:m?module=openconfig-m\nurn:nx?module=Cisco-NX-OS-device\n")
    assert planned_paths("loss", "--yang", yang) == ["/c"]
    assert planned_paths("loss", "--yang", yang, "--capabilities", saved) == ["openconfig:/c"]


def test_a_path_that_two_modules_spell_alike_is_asked_for_once(lab):
    top = f"container junos {{ config false; {DROPS} }}"
    (yang,) = modules(lab, **{"junos-state-a": top, "junos-state-b": top})
    assert planned_paths("loss", "--yang", yang) == ["/junos"]


def test_an_xpath_that_tests_values_and_leads_nowhere_is_warned_of_and_asks_nothing(lab):
    (yang,) = modules(lab, m=ROUTES)
    result = run("plan", "--xpath", "/m:bgp[count(rib/route) > 1]/typo", "--yang", yang)
    assert "can never select anything" in result.stderr and "0 requests" in result.stdout


def test_plan_says_when_it_guesses_a_routers_modules_and_check_finds_no_collision_among_the_guesses(lab):
    def run_on(*command, **more):
        tables = (
            table("device", name="r1", source="gnmi", address=free_address(), tls=False, **more),
            table("receiver", name="out", protocol="prometheus", address=free_address(), names="gnmic"),
            table("subscription", name="s", tags="interface.io", period="10s", receivers=["out"]),
        )
        return run(*command, "--config", lab.configure(tables)).stderr

    assert "this plan guesses" in run_on("plan")
    assert "this plan guesses" not in run_on("plan", platform="ios-xr")
    assert "names collide" not in run_on("check")
