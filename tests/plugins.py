"""Makes backends discoverable as an installed package would, for the length of one test."""

from importlib import metadata

from bml.backend import registry


def install_plugins(monkeypatch, folder, backends, *, alone=False, version="1.0"):
    """Register `backends`, a dict of name to class, through a dist-info in `folder`.

    Child processes that inherit `sys.path` find them too. With `alone`, this process sees no other
    backend but the spec.
    """
    info = folder / f"bml_test_plugins-{version}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: bml-test-plugins\nVersion: {version}\n"
    )
    lines = [f"{name} = {cls.__module__}:{cls.__qualname__}" for name, cls in backends.items()]
    (info / "entry_points.txt").write_text("\n".join(["[bml.backends]", *lines]))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(registry, "_opened", {})
    monkeypatch.setattr(registry, "_tested", set())
    if alone:
        found = metadata.entry_points(group="bml.backends")
        visible = [point for point in found if point.name in [*backends, registry.SPEC]]
        monkeypatch.setattr(registry, "entry_points", lambda group: visible)
