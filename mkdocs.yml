# The manual as a site. `make docs` builds it into site/, and fails on any warning.
site_name: sketchfit
use_directory_urls: false  # so that the pages also open from the disk
theme:
  name: readthedocs
  highlightjs: false  # the theme would load it from the network
  navigation_depth: 2
extra_css: [site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Contents: README.md
  - Start:
      - start/why.md
      - start/first-models.md
      - Tutorial: start/tutorial.md
  - Guides:
      - guides/models.md
      - guides/keys.md
      - guides/repeated-users.md
      - guides/input.md
      - guides/changes.md
      - guides/debezium.md
      - guides/results.md
      - guides/streams.md
      - guides/late-events.md
      - guides/operating.md
      - guides/recovery.md
      - guides/changing-a-model.md
      - guides/beam.md
      - guides/deploying.md
      - guides/upgrading.md
      - guides/ab-test.md
      - guides/claims.md
      - guides/late-labels.md
  - Explanation:
      - explanation/method.md
      - explanation/accuracy.md
  - Reference:
      - reference/command.md
      - reference/python.md
      - reference/beam.md
      - reference/input.md
      - reference/changes.md
      - reference/models.md
      - reference/statistics.md
      - reference/estimators.md
      - reference/snapshots.md
      - reference/codes.md
      - reference/streams.md
      - reference/metrics.md
      - reference/clusters.md
