collect_ignore_glob = ["make_version_*.py"]  # they run under the commits that they are named for
