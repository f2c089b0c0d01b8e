              "@type": type.googleapis.com/envoy.extensions.filters.http.composite.v3.Composite
              matcher:
