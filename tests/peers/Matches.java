import java.util.regex.Pattern;

/** Prints which of the entityIDs a serviceId matches, compiled as CAS compiles it. */
class Matches {
    public static void main(String[] arguments) {
        var serviceId = Pattern.compile(arguments[0], Pattern.CASE_INSENSITIVE);
        for (int i = 1; i < arguments.length; i++) {
            if (serviceId.matcher(arguments[i]).matches()) {
                System.out.println(arguments[i]);
            }
        }
    }
}
