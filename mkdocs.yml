site_name: bml-traffic
site_dir: build/site
use_directory_urls: false
hooks: [tools/site_hooks.py]
theme:
  name: material
  font: false # No page fetches anything from elsewhere.
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
plugins: [search]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Overview: index.md
  - Learn: [tutorial.md, gallery.md, model.md, glossary.md]
  - Use: [watching.md, lattices.md, sweeps.md, analysis.md, cluster.md, backends.md]
  - Results: [paper.md, performance.md]
  - Reference: [parameters.md, cli.md, python.md, changelog.md]
  - Develop: [architecture.md, writing-a-backend.md, cpu-kernel.md, gpu.md]
