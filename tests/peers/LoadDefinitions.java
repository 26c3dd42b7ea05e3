import java.nio.file.*;
import java.util.*;

/**
 * Loads a folder with CAS 7's registry, and writes each service as CAS understood it into a second folder.
 * By reflection, since the javac at hand may be too old to read CAS 7's classes.
 */
public class LoadDefinitions {
    static Object make(String name, Object... arguments) throws Exception {
        for (var constructor : Class.forName(name).getConstructors()) {
            try {
                return constructor.newInstance(arguments);
            } catch (IllegalArgumentException wrongOne) {
                continue;
            }
        }
        throw new NoSuchMethodException(name);
    }

    static Object call(Object target, String method) throws Exception {
        return target.getClass().getMethod(method).invoke(target);
    }

    public static void main(String[] folders) throws Exception {
        var cas = "org.apereo.cas.services.";
        var context = make("org.springframework.context.support.StaticApplicationContext");
        call(context, "refresh");
        var registry = make(cas + "JsonServiceRegistry", make("org.springframework.core.io.FileSystemResource", folders[0]),
            Class.forName("org.apereo.cas.util.io.WatcherService").getMethod("noOp").invoke(null), context,
            make(cas + "replication.NoOpRegisteredServiceReplicationStrategy"),
            make(cas + "resource.DefaultRegisteredServiceResourceNamingStrategy"), new ArrayList<>());
        var serializer = make(cas + "util.RegisteredServiceJsonSerializer", context);
        for (var service : (Collection<?>) call(registry, "load")) {
            var text = serializer.getClass().getMethod("toString", Object.class).invoke(serializer, service);
            Files.writeString(Path.of(folders[1], call(service, "getId") + ".json"), (String) text);
        }
        System.exit(0);
    }
}
