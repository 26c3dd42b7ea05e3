// Written by saml-operator. It is an access strategy for CAS 6.6 and 7, with the checks that CAS does not make itself.
// An exception here ends the request, as a refusal does.
import groovy.transform.CompileDynamic
import groovy.transform.CompileStatic
import java.lang.reflect.InvocationHandler
import java.lang.reflect.Method
import java.lang.reflect.Proxy
import java.util.stream.Stream
import java.util.zip.Inflater
import java.util.zip.InflaterInputStream
import org.apache.commons.codec.binary.Base64
import org.apache.commons.codec.digest.DigestUtils
import org.apereo.cas.authentication.principal.Principal
import org.apereo.cas.services.ChainingRegisteredServiceAccessStrategy
import org.apereo.cas.services.DefaultRegisteredServiceAccessStrategy
import org.apereo.cas.services.GroovyRegisteredServiceAccessStrategy
import org.apereo.cas.services.RegisteredServiceAccessStrategy
import org.apereo.cas.util.ResourceUtils
import org.apereo.cas.util.spring.ApplicationContextProvider
import org.apereo.cas.util.spring.SpringExpressionLanguageValueResolver
import org.opensaml.core.xml.config.XMLObjectProviderRegistrySupport
import org.opensaml.core.xml.io.Unmarshaller
import org.opensaml.core.xml.util.XMLObjectSupport
import org.opensaml.saml.saml2.core.AuthnRequest
import org.slf4j.Logger
import org.slf4j.LoggerFactory
import org.springframework.context.event.SmartApplicationListener
import org.springframework.util.ClassUtils
import org.springframework.web.context.request.RequestAttributes
import org.springframework.web.context.request.RequestContextHolder
import org.w3c.dom.Document
import org.w3c.dom.Element

// CAS asks a dozen times in one login. Only what differs between its versions is compiled dynamically.
@CompileStatic
class SamlOperatorChecks implements InvocationHandler {
    private static final Logger LOG = LoggerFactory.getLogger('org.apereo.cas.saml-operator')
    private static final boolean IS_CAS_6 = RegisteredServiceAccessStrategy.methods.every { it.name != 'authorizeRequest' }
    // Every XML document begins with one of these bytes, whatever its encoding.
    private static final List<Integer> FIRST_BYTES = [0x00, 0x09, 0x0a, 0x0d, 0x20, 0x3c, 0x4c, 0xef, 0xfe, 0xff]
    private static final String LOGOUT_HANDLER = 'org.apereo.cas.logout.slo.BaseSingleLogoutServiceMessageHandler'
    // That handler is at most 28 frames from here on Java 17.
    private static final int FRAMES = 40
    private static final StackWalker STACK = StackWalker.getInstance(EnumSet.noneOf(StackWalker.Option), FRAMES + 8)
    // Attributes of the HTTP request.
    private static final int SCOPE = RequestAttributes.SCOPE_REQUEST
    private static final String ROUTE = 'org.springframework.web.servlet.HandlerMapping.bestMatchingPattern'
    private static final String ARE_LISTED = 'saml-operator.are-listed'
    private static final String ECP_REQUESTS = 'saml-operator.ecp-requests'

    private final String metadataLocation
    private final String nameIdAttribute
    private final boolean allowsEcp
    private final boolean sendsLoginName
    // It answers what we have no opinion on.
    private final DefaultRegisteredServiceAccessStrategy indifferent = new DefaultRegisteredServiceAccessStrategy()

    SamlOperatorChecks(String metadataLocation, String nameIdAttribute, boolean allowsEcp, boolean sendsLoginName) {
        this.metadataLocation = URLDecoder.decode(metadataLocation, 'UTF-8')
        this.nameIdAttribute = URLDecoder.decode(nameIdAttribute, 'UTF-8')
        this.allowsEcp = allowsEcp
        this.sendsLoginName = sendsLoginName
        // A chain hides the password form only if each of its strategies does. This leaves that to the others.
        indifferent.delegatedAuthenticationPolicy['exclusive'] = true
    }

    /** Makes this a bean, so that it is compiled only once, and returns that. */
    @CompileDynamic
    def registerAs(String name) {
        def beans = ApplicationContextProvider.applicationContext.beanFactory
        synchronized (beans) {
            if (!beans.containsSingleton(name)) {
                recordEcpRequests()
                stopNewFileWatchers()
                // The interface differs between CAS 6 and 7, so no class can implement both.
                def type = RegisteredServiceAccessStrategy
                beans.registerSingleton(name, Proxy.newProxyInstance(type.classLoader, [type] as Class[], this))
                shareWithReloadedDefinitions(name)
            }
        }
        beans.getBean(name)
    }

    @Override
    Object invoke(Object proxy, Method method, Object[] arguments) {
        if (method.name == 'isServiceAccessAllowed') {
            return allowsLogoutRequest() && allowsHttpRequest()
        }
        // CAS 6 has the first of these, and CAS 7 the second.
        if (method.name == 'doPrincipalAttributesAllowServiceAccess') {
            return hasNameId((Map) arguments[1])
        }
        if (method.name == 'authorizeRequest') {
            return hasNameId((Map) arguments[0]['attributes'])
        }
        method.invoke(indifferent, arguments ?: new Object[0])
    }

    /**
     * CAS 6 reads each definition anew at each reload, and would compile its script again at the next login, which
     * adds a third to that login. So a definition that names this script is handed the bean as it is loaded.
     */
    @CompileDynamic
    private static void shareWithReloadedDefinitions(String name) {
        if (!IS_CAS_6) {
            return
        }
        def context = ApplicationContextProvider.applicationContext
        context.addApplicationListener([
            supportsEventType: { Class type -> type.simpleName == 'CasRegisteredServiceLoadedEvent' },
            onApplicationEvent: { event ->
                def chain = event.registeredService.accessStrategy
                def first = chain instanceof ChainingRegisteredServiceAccessStrategy ? chain.strategies[0] : null
                if (first instanceof GroovyRegisteredServiceAccessStrategy && first.groovyScript?.endsWith("/${name}.groovy")) {
                    first.groovyStrategyInstance = context.getBean(name)
                }
            },
        ] as SmartApplicationListener)
    }

    /** CAS has read the body of an ECP request before it asks us. So OpenSAML tells us of each request that it finds. */
    private static void recordEcpRequests() {
        def factory = XMLObjectProviderRegistrySupport.unmarshallerFactory
        def unmarshaller = factory.getUnmarshaller(AuthnRequest.DEFAULT_ELEMENT_NAME)
        factory.registerUnmarshaller(AuthnRequest.DEFAULT_ELEMENT_NAME, { Element element ->
            def request = unmarshaller.unmarshall(element)
            def http = RequestContextHolder.requestAttributes
            if (http != null && isEcp(http)) {
                http.setAttribute(ECP_REQUESTS, ecpRequestsOf(http) + [request], SCOPE)
            }
            request
        } as Unmarshaller)
    }

    private static List ecpRequestsOf(RequestAttributes http) {
        (List) http.getAttribute(ECP_REQUESTS, SCOPE) ?: []
    }

    /**
     * CAS 7 opens a file watcher each time that it compiles a script, and never closes it. Linux allows 128 by default,
     * and then every login would fail. The watchers that exist go on, such as the registry's.
     */
    private static void stopNewFileWatchers() {
        if (!IS_CAS_6) {
            System.properties.putIfAbsent('org.apereo.cas.util.io.PathWatcherService', 'false')
        }
    }

    /** For a user who lacks the NameID's attribute, CAS would send the login name. */
    private boolean hasNameId(Map attributes) {
        !nameIdAttribute || nameIdIn(attributes) || refuse("the user has no $nameIdAttribute for the NameID")
    }

    /** CAS takes the first value, and ignores the case of the attribute's name. */
    private String nameIdIn(Map attributes) {
        [attributes.find { nameIdAttribute.equalsIgnoreCase((String) it.key) }?.value].flatten()[0]?.toString()?.trim()
    }

    /** CAS 6 tells an SP of a logout under the login name, whichever NameID it gave that SP. */
    private boolean allowsLogoutRequest() {
        if (!IS_CAS_6 || sendsLoginName || !isAskedForLogout()) {
            return true
        }
        def user = userOfCas6()
        user != null && user.id == nameIdIn(user.attributes)
    }

    private static boolean isAskedForLogout() {
        // These are lambdas since a closure would be wrapped anew for each call.
        STACK.walk((Stream<StackWalker.StackFrame> frames) ->
            frames.limit(FRAMES).anyMatch((StackWalker.StackFrame frame) -> LOGOUT_HANDLER.equals(frame.className)))
    }

    @CompileDynamic
    private static Principal userOfCas6() {
        def binder = ClassUtils.forName('org.apereo.cas.authentication.AuthenticationCredentialsThreadLocalBinder', null)
        binder.currentAuthentication?.principal
    }

    /** Whether each ACS that is asked for is listed. CAS believes any ACS that comes with something like a signature. */
    private boolean allowsHttpRequest() {
        def http = RequestContextHolder.requestAttributes
        if (http == null) {
            // This is CAS's own housekeeping, which sends no assertion.
            return true
        }
        if (isEcp(http)) {
            return areListed(ecpRequestsOf(http)) && allowsEcpUser()
        }
        if (http.getAttribute(ARE_LISTED, SCOPE) == null) {
            http.setAttribute(ARE_LISTED, allowsParameters(http), SCOPE)
        }
        http.getAttribute(ARE_LISTED, SCOPE)
    }

    /** Goes by the route that Spring has matched, since a path has many spellings. */
    private static boolean isEcp(RequestAttributes http) {
        String.valueOf(http.getAttribute(ROUTE, SCOPE)).contains('/SOAP/ECP')
    }

    /** At its ECP endpoint, CAS asks no access strategy about the user, and asks the user for no second factor. */
    private boolean allowsEcpUser() {
        if (!allowsEcp || (nameIdAttribute && !IS_CAS_6)) {
            return refuse('ECP would go round a rule about who may log in')
        }
        // There is no user yet the first time that CAS asks. It asks again before it answers.
        def user = nameIdAttribute ? userOfCas6() : null
        user == null || hasNameId(user.attributes)
    }

    private boolean allowsParameters(RequestAttributes http) {
        def message = parameter(http, 'SAMLRequest')
        isListed(parameter(http, 'providerId'), parameter(http, 'shire')) && (!message || areListed(readingsOf(message)))
    }

    @CompileDynamic
    private static String parameter(RequestAttributes http, String name) {
        http.request.getParameter(name)
    }

    /** Every message that CAS could take the parameter for, by any binding and with any of its settings. */
    private static List readingsOf(String text, boolean isDecoded = false) {
        def bytes = Base64.decodeBase64(text)
        List<InputStream> streams = [
            new ByteArrayInputStream(bytes),
            new InflaterInputStream(new ByteArrayInputStream(bytes), new Inflater(true)),
        ]
        def messages = streams.findResults { stream -> orNull { messageIn(stream) } } as List
        // With url-decode-redirect-request, CAS decodes it once more.
        def decoded = isDecoded || !text.contains('%') ? null : orNull { URLDecoder.decode(text, 'UTF-8') }
        decoded ? messages + readingsOf(decoded, true) : messages
    }

    /** OpenSAML reads it, as it does for CAS. It would log an error for each reading that is not XML. */
    private static messageIn(InputStream stream) {
        def buffered = new BufferedInputStream(stream)
        buffered.mark(1)
        if (!(buffered.read() in FIRST_BYTES)) {
            return null
        }
        buffered.reset()
        XMLObjectSupport.unmarshallFromInputStream(XMLObjectProviderRegistrySupport.parserPool, buffered)
    }

    private boolean areListed(List messages) {
        if (!messages) {
            return refuse('the SAML request could not be read')
        }
        messages.every { it instanceof AuthnRequest ? isListed(it.issuer?.value, it.assertionConsumerServiceURL) : true }
    }

    private boolean isListed(String entityId, String address) {
        // With no address, CAS takes one from the metadata.
        !address?.trim() || address.trim() in addressesOf(entityId) || refuse("the metadata of $entityId does not list the ACS $address")
    }

    private List<String> addressesOf(String entityId) {
        def folder = ResourceUtils.getResourceFrom(SpringExpressionLanguageValueResolver.instance.resolve(metadataLocation))
        def file = new File(folder.getFile(), DigestUtils.sha1Hex(entityId ?: '') + '.xml')
        Document document = orNull { XMLObjectProviderRegistrySupport.parserPool.parse(new ByteArrayInputStream(file.bytes)) }
        def consumers = document?.getElementsByTagNameNS('urn:oasis:names:tc:SAML:2.0:metadata', 'AssertionConsumerService')
        List<String> addresses = []
        for (int index = 0; consumers != null && index < consumers.length; index++) {
            def consumer = (Element) consumers.item(index)
            addresses << consumer.getAttribute('Location').trim() << consumer.getAttribute('ResponseLocation').trim()
        }
        addresses
    }

    private static <T> T orNull(Closure<T> attempt) {
        try {
            return attempt()
        } catch (Exception ignored) {
            return null
        }
    }

    private static boolean refuse(why) {
        LOG.warn('Refused: {}', why.toString().replaceAll(/\p{Cntrl}/, ' ').take(500))
        false
    }
}
