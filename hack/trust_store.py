"""Prints the authorities that this machine trusts, as a Java trust store. A JDK from conda-forge has a list of its own,
which lacks a company proxy's."""

import ssl
import sys
import warnings

from cryptography import x509
from cryptography.hazmat.primitives.serialization import NoEncryption, pkcs12

# Some old authorities have serial numbers that are no longer allowed.
warnings.simplefilter("ignore")
found = ssl.create_default_context().get_ca_certs(binary_form=True)
authorities = [
    pkcs12.PKCS12Certificate(x509.load_der_x509_certificate(der), b"%d" % number) for number, der in enumerate(found)
]
if authorities:
    sys.stdout.buffer.write(pkcs12.serialize_java_truststore(authorities, NoEncryption()))
