// Written by saml-operator. It is the first access strategy of a definition, and holds only the checks of another file.
// CAS may compile it again for each definition at each reload of its registry. Each further call here slows that login.
import org.apereo.cas.services.RegisteredServiceAccessStrategy
import org.apereo.cas.util.spring.ApplicationContextProvider

class SamlOperatorAccess extends org.apereo.cas.services.ChainingRegisteredServiceAccessStrategy {
    SamlOperatorAccess() {
        try {
            addStrategy((RegisteredServiceAccessStrategy) ApplicationContextProvider.getApplicationContext().getBean('@BEAN@'))
        } catch (org.springframework.beans.BeansException notLoadedYet) {
            addStrategy((RegisteredServiceAccessStrategy) groovy.util.Eval.me('''
                def location = URLDecoder.decode('@CHECKS@', 'UTF-8')
                def path = org.apereo.cas.util.spring.SpringExpressionLanguageValueResolver.instance.resolve(location)
                def checks = new GroovyClassLoader().parseClass(org.apereo.cas.util.ResourceUtils.getResourceFrom(path).getFile())
                checks.newInstance('@METADATA@', '@NAME_ID_ATTRIBUTE@', @ALLOWS_ECP@, @SENDS_LOGIN_NAME@).registerAs('@BEAN@')
            '''))
        }
    }
}
