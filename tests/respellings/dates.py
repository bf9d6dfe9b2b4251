"""The containers in which users hold dates."""

import cftime
import pandas as pd

RESOLUTIONS = ["datetime64[s]", "datetime64[ms]", "datetime64[us]", "datetime64[ns]"]
# These are other instants than the job's, but the same days by the local clock, which is all that a climatology reads.
LOCAL_MIDNIGHTS = "midnights in Tokyo"


def containers(job):
    """Return the containers that hold a job's dates in the standard calendar, without changing their meaning."""
    usable = [*RESOLUTIONS, "UTC", "Asia/Tokyo", "cftime standard", "daily periods", "%Y%m%d", "%Y%m%d%H"]
    # Midnight in UTC is the day before in New York, which would be another month or another day of the year.
    if not job.is_monthly and job.background != "dayofyear":
        usable.append("America/New_York")
    return usable


def monthly_containers(job):
    """Return the containers that hold no day, if a job's dates need none."""
    return ["monthly periods", "%Y%m"] if job.cadence == "month starts" else []


def in_container(dates, container):
    """Return dates, which are in UTC, as an index of another kind."""
    dates = pd.DatetimeIndex(dates)
    if container in RESOLUTIONS:
        return dates.astype(container)
    if container.startswith("cftime"):
        calendar = container.split()[1]
        spelled = [cftime.datetime(date.year, date.month, date.day, calendar=calendar) for date in dates]
        return pd.Index(spelled, dtype=object)
    if container.endswith("periods"):
        return dates.to_period("D" if container == "daily periods" else "M")
    if container == LOCAL_MIDNIGHTS:
        return dates.tz_localize("Asia/Tokyo")
    if container.startswith("%"):
        return dates.strftime(container).astype(int)
    return dates.tz_localize("UTC").tz_convert(container)
