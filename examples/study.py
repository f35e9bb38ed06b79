"""Compare two controllers on the same drivers. Give "slrpev" for real sessions."""

from wattfare_services.api import study

result = study(
    "sample",
    controllers=["unmanaged", "benchmark"],
    runs=2,
    first_day="2023-09-01",
    last_day="2023-09-08",
)
for run in result.runs:
    print(run.controller, run.run, f"{run.peak_kw:.1f} kW")
result.write("out/study")
