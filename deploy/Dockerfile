FROM python:3.12.12-slim-bookworm AS build
WORKDIR /build
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY src src
COPY schemas schemas
COPY services services
RUN python -m venv /opt/wattfare
RUN /opt/wattfare/bin/pip install --no-cache-dir --constraint constraints.txt .
# Nothing needs pip again, the libraries' test suites, or SCS, a solver of 190 MB that cvxpy pulls in.
RUN /opt/wattfare/bin/pip uninstall --yes scs pip \
    && find /opt/wattfare -type d -name tests -prune -exec rm -r {} +

FROM python:3.12.12-slim-bookworm
RUN useradd --uid 10001 --create-home wattfare \
    && install -d -o wattfare -g wattfare /home/wattfare/.cache /var/lib/wattfare
COPY --from=build /opt/wattfare /opt/wattfare
ENV PATH=/opt/wattfare/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/wattfare
ENTRYPOINT ["wattfare"]
CMD ["--help"]
