# Build from the root of the checkout: docker build -f docker/Dockerfile -t droopguard .
FROM python:3.11.13-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY droopguard droopguard
COPY filter filter
COPY plant plant
COPY synthesis synthesis
COPY hil hil
RUN python -m venv /opt/droopguard && /opt/droopguard/bin/pip install --no-cache-dir -c constraints.txt .
RUN cp -r hil/builtin /bench && chmod -R a+rX /bench

FROM python:3.11.13-slim-bookworm
COPY --from=build /opt/droopguard /opt/droopguard
COPY --from=build /bench /bench
RUN useradd --create-home --uid 10001 droopguard && install -d -o droopguard -g droopguard /data
ENV PATH=/opt/droopguard/bin:$PATH PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/data/cache/numba DROOPGUARD_CACHE=/data/cache
USER 10001
WORKDIR /data
ENTRYPOINT ["droopguard"]
CMD ["--help"]
