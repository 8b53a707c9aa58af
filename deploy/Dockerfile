# One image for every role. From the top of the checkout:
#   docker build -f deploy/Dockerfile -t boxfleet:0.3.0 .

# Any image with Python 3.11 or later as python3, and its venv module.
ARG BASE=python:3.13-slim

# With wheels in deploy/wheels, nothing is downloaded.
FROM ${BASE} AS tools
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_FIND_LINKS=/wheels
COPY deploy/wheels /wheels
COPY deploy/image/requirements.py pyproject.toml /src/
RUN if ls /wheels/*.whl > /dev/null 2>&1; then printf '[global]\nno-index = true\n' > /etc/pip.conf; fi \
 && python3 -m venv /tools \
 && python3 -m venv --without-pip /opt/boxfleet \
 && python3 /src/requirements.py /src/pyproject.toml > /requirements.txt \
 && /tools/bin/pip --python /opt/boxfleet/bin/python install --quiet --requirement /requirements.txt

# Everything but boxfleet itself, so that a change to the source rebuilds one small layer.
FROM ${BASE} AS runtime
COPY --from=tools /opt/boxfleet /opt/boxfleet
RUN install -d -o 10001 -g 10001 /data
ENV PATH=/opt/boxfleet/bin:${PATH:-/usr/local/bin:/usr/bin:/bin} OPENBLAS_NUM_THREADS=1 MPLCONFIGDIR=/tmp/matplotlib
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["boxfleet"]
CMD ["--help"]

FROM tools AS build
COPY . /src
RUN /tools/bin/pip --python /opt/boxfleet/bin/python install --quiet --no-deps --prefix /out /src \
 && cp -r /src/deploy/image /out/image \
 && chmod -R a+rX /out

FROM runtime
COPY --from=build /out /opt/boxfleet
