"""Small made-up files in the market's published layouts."""

import gzip
import zipfile

OFFERS = (
    "TradingDate,TradingPeriod,ParticipantCode,PointOfConnection,Unit,ProductType,ProductClass,"
    "ReserveType,ProductDescription,UTCSubmissionDate,UTCSubmissionTime,SubmissionOrder,"
    "IsLatestYesNo,Tranche,MaximumRampUpMegawattsPerHour,MaximumRampDownMegawattsPerHour,"
    "PartiallyLoadedSpinningReservePercent,MaximumOutputMegawatts,"
    "ForecastOfGenerationPotentialMegawatts,Megawatts,DollarsPerMegawattHour\n"
)
FINAL = "TradingDate,TradingPeriod,PointOfConnection,DollarsPerMegawattHour\n"
LAKE = "Date,Time,Lake level (m),Active storage (Mm³),Active contingent storage (Mm³),QualityCode\n"


def write(folder, name, content):
    """Packed as its name says. For a zip of several files, `content` is their texts by name."""
    path = folder / name
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            members = content if isinstance(content, dict) else {path.stem: content}
            for member, text in members.items():
                archive.writestr(member, text)
    else:
        path.write_bytes((gzip.compress if path.suffix == ".gz" else bytes)(content.encode()))
    return path


def offer(unit, period, bands, sent="2024-06-28,01:00:00.000", latest="Y", day="2024-07-01"):
    """One submission's rows. `sent` is in UTC."""
    start = f"{day},{period},FIRM,{unit.replace(' ', ',')},Energy,Injection,,Energy,{sent},1"
    return "".join(
        f"{start},{latest},{n},999,999,,500,,{mw},{price}\n"
        for n, (mw, price) in enumerate(bands, 1)
    )


def forecast(run, prices, kind="G", day="01/07/2024", node="HAY2201"):
    return "".join(f"{node},{day},{n},{price},{run},{kind}\n" for n, price in prices.items())


def report(columns, rows, preamble=3):
    lines = ["Trends", "", "Parameters", *["Region type,Zone"] * preamble, "", columns, *rows]
    return "\r\n".join(lines) + "\r\n"
