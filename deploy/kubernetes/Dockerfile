# From the root of the repository: docker build -f deploy/kubernetes/Dockerfile -t dnsgp:0.3.0 .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY dnsgp /source/dnsgp
COPY deploy/check.py /opt/check.py
RUN pip install --no-cache-dir /source bokeh && rm -r /source && useradd --create-home --uid 1000 dnsgp

# Dask supplies the threads; libraries that start their own would oversubscribe the cores.
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba
USER 1000
WORKDIR /home/dnsgp
CMD ["dnsgp", "--help"]
