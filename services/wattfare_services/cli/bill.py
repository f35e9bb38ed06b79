"""`wattfare bill` and `wattfare tariff`."""

from pathlib import Path
from typing import Annotated

import typer

from wattfare_services.cli import options
from wattfare_services.cli.terminal import note, print_table


@options.including(options.load, options.spelling)
def bill(
    load: Annotated[Path, typer.Argument(metavar="LOAD", help="Interval data, such as load.csv.")],
    site: options.SiteFile = None,
    tariff: options.TariffFile = None,
    timezone: options.Timezone = None,
    as_json: options.Json = False,
    *,
    given: options.Given,
) -> None:
    """Price a load under a tariff, cycle by cycle."""
    from wattfare_services.files.output import json_text
    from wattfare_services.files.reading import bill_load

    found = bill_load(load, site=site, tariff=tariff, timezone=timezone, **given)
    for remark in found["notes"]:
        note(remark)
    if as_json:
        print(json_text(found), end="")
        return
    rows, amounts = [], ("demand_charge", "energy_cost", "fixed_charge", "total")
    for cycle in found["cycles"]:
        figures = f"{cycle['peak_kw']:,.2f}", f"{cycle['energy_kwh']:,.1f}"
        rows.append([cycle["start"][:10], *figures, *(f"{cycle[key]:,}" for key in amounts)])
        for line in cycle["demands"]:
            if line["charge"] and (
                len(cycle["demands"]) > 1 or line["billed_kw"] != cycle["peak_kw"]
            ):
                rows.append(
                    [f"  {line['name']}", f"{line['billed_kw']:,.2f}", "", f"{line['charge']:,}"]
                )
    if len(found["cycles"]) > 1:
        rows.append(
            ["All", "", "", *(f"{sum(c[key] for c in found['cycles']):,}" for key in amounts)]
        )
    header = ["Cycle", "Peak kW", "kWh", "Demand", "Energy", "Fixed", "Total"]
    print_table(f"{load.name}, in {found['currency']}", header, rows)


def tariff(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A rate from URDB, as JSON.")],
) -> None:
    """Print a tariff as TOML, to edit or to paste into a site file."""
    from wattfare_services.files.site_draft import tariff_text
    from wattfare_services.files.site_file import read_tariff

    warnings: list[str] = []
    text = tariff_text(read_tariff(file, warnings), warnings)
    for warning in warnings:
        note(warning)
    print(f"version = 1\n\n{text}", end="")
