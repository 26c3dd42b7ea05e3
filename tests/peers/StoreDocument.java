package org.apereo.cas.support.saml.services.idp.metadata;

import java.io.*;
import java.nio.file.*;

/** Has the name, serialVersionUID and fields of CAS's class, so that a real JVM writes what CAS puts in Redis. */
class SamlMetadataDocument implements Serializable {
    private static final long serialVersionUID = -721955605616455236L;
    private long id = 1;
    private String name = "sp";
    private String value;
    private String signature;

    public static void main(String[] arguments) throws IOException {
        var document = new SamlMetadataDocument();
        document.value = Files.readString(Path.of(arguments[0]));
        document.signature = Files.readString(Path.of(arguments[1]));
        try (var out = new ObjectOutputStream(new FileOutputStream(arguments[2]))) {
            out.writeObject(document);
        }
    }
}
